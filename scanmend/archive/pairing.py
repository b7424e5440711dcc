"""This module pairs each scan with its mask and references, its settings and the name of its output."""

import contextlib
import dataclasses
import functools
import os
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from scanmend.archive.bags import Listing, listings
from scanmend.archive.job import Job, ScanSettings
from scanmend.archive.outcome import Outcome, Status
from scanmend.archive.tree import COMPANION, UNUSUAL, USUAL, ZIPPED_STORE, Folder, Index, list_folder, stem_of, walk
from scanmend.errors import InputError, first_line, warn
from scanmend.io.formats.writing import is_lossless, is_tiff
from scanmend.io.storage.location import Location
from scanmend.restoration.record import SUFFIX, record_path
from scanmend.restoration.request import Request
from scanmend.restoration.sidecars import composed, folded, infrared_index, infrared_of

LAYERED = (".psd", ".psb", ".tif", ".tiff", ".btf", ".zarr")  # the masks in which a job may choose a part
WORDS = {"mask": "mask", "stains": "mask of stains", "guide": "guide", "donor": "donor"}  # for each kind of companion
LONGEST_NAME = 255  # bytes, on the usual file systems


class PlannedScan(NamedTuple):
    name: str  # the master's path below the source
    output: str  # below the destination
    request: Request
    settings: ScanSettings
    listings: dict[str, Listing]  # for each input that a bag's manifests list, by its role
    why_no_mask: str = ""  # if the job gives it none, so that only corrections can restore it
    overridden: dict[str, Any] | None = None  # what the job says, where corrections take its place


@dataclass
class Inventory:
    """The inventory lists the scans to restore and the files that cannot be used."""

    items: list[PlannedScan] = field(default_factory=list)
    refused: list[Outcome] = field(default_factory=list)
    strays: list[tuple[str, str]] = field(default_factory=list)  # the kind and name of what belongs to no scan
    skipped: dict[str, str] = field(default_factory=dict)  # the cause for each name


def take_inventory(source: Path, destination: Path, job: Job) -> Inventory:
    inventory = Inventory()
    index_of = functools.lru_cache(maxsize=24)(_index)
    listing_of = listings()
    # A folder of masks that holds the source is no reason to see no scans.
    places = {place.resolve() for place in (destination, *job.companion_places())}
    unused = dict(enumerate(job.rules, start=1))
    for folder in walk(source, {place for place in places if not source.resolve().is_relative_to(place)}):
        _keep_earlier_masters(folder, destination, job)
        settings_of = {scan: job.settings(folder.name + scan) for scan in folder.scans}
        names = [folder.name + name for name in (*folder.scans, *folder.faults)]
        unused = {number: rule for number, rule in unused.items() if not any(map(rule.matches, names))}
        sidecars = _infrared_sidecars(source / folder.name, folder, settings_of, index_of)
        for name in set(sidecars.values()):
            del settings_of[name]
        outputs = _output_names({scan: each for scan, each in settings_of.items() if not each.skip}, folder)
        outputs |= _names_of_first_release(outputs, destination / folder.name)
        inventory.skipped |= {folder.name + name: "it is not a picture that scanmend reads" for name in folder.others}
        inventory.skipped |= {folder.name + name: "the job skips it" for name in settings_of if name not in outputs}
        uses = Counter(folded(output) for output in outputs.values())
        for scan, output in outputs.items():
            name = folder.name + scan
            try:
                if uses[folded(output)] > 1 and output != scan:
                    raise InputError(f"its output {output} would be another scan's too; rename one of them")
                if len(os.fsencode(output + SUFFIX)) > LONGEST_NAME:
                    raise InputError("its name is too long to leave room for its record's; shorten it")
                request = _request(source / folder.name, folder, scan, settings_of[scan], index_of)
                if scan in sidecars:
                    request = dataclasses.replace(request, infrared=Location.of(source / folder.name / sidecars[scan]))
                listed = _listed(name, request, listing_of)
                why = (
                    ""
                    if _has_mask(request)
                    else f"there is no {stem_of(scan)}.mask.* beside it, and the job gives no other"
                )
                inventory.items.append(PlannedScan(name, folder.name + output, request, settings_of[scan], listed, why))
            except InputError as error:
                inventory.refused.append(Outcome(name, Status.FAILED, str(error)))
        for name, fault in folder.faults.items():
            if not job.settings(folder.name + name).skip:
                inventory.refused.append(Outcome(folder.name + name or ".", Status.FAILED, fault))
        for kind, words in WORDS.items():
            strays = (name for name in folder.unclaimed(kind) if name not in folder.scans)
            inventory.strays += [(words, folder.name + name) for name in strays]
    for number, rule in unused.items() if inventory.items or inventory.refused or inventory.skipped else ():
        warn(
            f"rule {number} of the job matches no scan: {', '.join(map(repr, rule.texts))}; "
            'a pattern is a path below the source, such as "negatives/" or "*.tif"'
        )
    return inventory


def protection_beside(master: Path, folder: Folder) -> Location | None:
    """Find a master's NAME.protect.* in the listing of its folder."""
    return _companion(master.parent, folder.companions["protect"], folder, master.name, "protection mask")


def _keep_earlier_masters(folder: Folder, destination: Path, job: Job) -> None:
    """Before version 0.3.0, NAME.stains.* was a scan like any other. One that has an output stays a scan."""
    index = folder.companions["stains"]
    settings_of = {name: job.settings(folder.name + name) for names in index.values() for name in names}
    outputs = _output_names(settings_of, folder)
    masters = [
        name for name, output in outputs.items() if os.path.lexists(record_path(destination / folder.name / output))
    ]
    folder.add_scans(masters)
    for names in index.values():
        names[:] = [name for name in names if name not in masters]


def _listed(name: str, request: Request, listing_of: Callable[[str], Listing | None]) -> dict[str, Listing]:
    found = {role: listing for role, path in request.inputs().items() if (listing := listing_of(path.path))}
    if "master" in found and not found["master"].checksums:
        warn(f"{name} is in no manifest of the bag {found['master'].bag}, so it cannot be checked")
    return {role: listing for role, listing in found.items() if listing.checksums}


def _infrared_sidecars(
    path: Path, folder: Folder, settings_of: dict[str, ScanSettings], index_of: Callable[[Path, str], Index]
) -> dict[str, str]:
    """Map each scan whose damage is to be detected to its infrared file, such as NAME_IR.tif.

    Such a file counts as a master instead if it has a mask of its own.
    """
    index = infrared_index(folder.scans)
    sidecars = dict[str, str]()
    for scan, settings in settings_of.items() if index else ():
        with contextlib.suppress(InputError):  # the scan fails later with this cause, or has no clear sidecar
            name = infrared_of(scan, index)
            request = _request(path, folder, scan, settings, index_of)
            if name and request.detect and request.detect.infrared == "auto" and not request.infrared:
                own = _request(path, folder, name, settings_of[name], index_of)
                sidecars |= {} if own.given_mask or own.stains else {scan: name}
    return sidecars


def _output_names(settings_of: dict[str, ScanSettings], folder: Folder) -> dict[str, str]:
    """Map each scan to the file name of its output.

    A new format's suffix replaces the old one, or is appended to it if two outputs would otherwise share a name.
    """
    suffixes = {scan: _suffix(scan, settings) for scan, settings in settings_of.items()}
    names = {scan: _stem(scan) + suffix for scan, suffix in suffixes.items()}
    uses = Counter(folded(name) for name in (*names.values(), *folder.folders))
    return {
        scan: name if name == scan or uses[folded(name)] == 1 else scan + suffixes[scan] for scan, name in names.items()
    }


def _names_of_first_release(outputs: dict[str, str], folder: Path) -> dict[str, str]:
    """Version 0.1.0 named the output of NAME.dng NAME.dng.tif. One that exists keeps that name."""
    names = {scan: scan + PurePath(output).suffix for scan, output in outputs.items() if scan.lower().endswith(".dng")}
    return {scan: name for scan, name in names.items() if record_path(folder / name).exists()}


def _suffix(scan: str, settings: ScanSettings) -> str:
    own = PurePath(scan).suffix
    if settings.format not in (None, own.lower()):
        return str(settings.format)
    if settings.format or is_lossless(scan):
        return own
    if scan.lower().endswith(ZIPPED_STORE):
        return ".zarr"
    return ".jp2" if own.lower() in (".j2k", ".j2c", ".jpf", ".jpx") else ".tif"


def _stem(scan: str) -> str:
    known = PurePath(scan).suffix.lower() in USUAL | UNUSUAL or scan.lower().endswith(ZIPPED_STORE)
    return stem_of(scan) if known else scan


def _keys(scan: str) -> tuple[str, str]:
    return folded(scan), folded(stem_of(scan))


def _request(
    path: Path, folder: Folder, scan: str, settings: ScanSettings, index_of: Callable[[Path, str], Index]
) -> Request:
    protect = protection_beside(path / scan, folder) or settings.protect
    references: dict[str, Any] = {}
    for role in ("guide", "donor"):
        if found := _paired(role, path, folder, scan, settings, index_of):
            references |= {role: found, f"{role}_page": getattr(settings, f"{role}_page")}
    request = functools.partial(
        Request,
        master=Location.of(path / scan),
        stains=_paired("stains", path, folder, scan, settings, index_of),
        protect=Location.of(protect) if protect else None,
        page=settings.page,
        seed=settings.seed,
        grow=settings.grow,
        pyramid=settings.pyramid,
        compression=settings.compression if is_tiff(scan + _suffix(scan, settings)) else None,
        xmp_history=settings.xmp_history,
        **references,
    )
    mask = _paired("mask", path, folder, scan, settings, index_of)
    parts = {key: value for key in ("mask_page", "mask_layer", "mask_channel") if (value := getattr(settings, key))}
    if mask or parts:
        return request(
            given_mask=mask,
            mask_color=settings.mask_color,
            mask_tolerance=settings.mask_tolerance if settings.mask_color else None,
            invert_mask=settings.invert_mask,
            soft_mask=settings.soft_mask,
            **(parts if not mask or mask.suffix in LAYERED else {}),
        )
    if settings.painted:
        return request(mask_color=settings.painted, mask_tolerance=settings.mask_tolerance)
    if settings.mask_alpha:
        return request(mask_alpha=True)
    if settings.detect:
        detection, files = settings.detect
        wanted = detection.infrared == "auto"
        infrared = _companion(path, folder.companions["infrared"], folder, scan, "infrared file") if wanted else None
        own: dict[str, Any] = {role: Location.of(file) for role, file in files.items()}
        return request(detect=detection, infrared=infrared, **own)
    return request()


def _has_mask(request: Request) -> bool:
    in_the_scan = request.names_a_part() or request.mask_color or request.mask_alpha or request.detect
    return bool(request.given_mask or request.stains or in_the_scan)


def _paired(
    kind: str, path: Path, folder: Folder, scan: str, settings: ScanSettings, index_of: Callable[[Path, str], Index]
) -> Location | None:
    """Find a scan's mask, stains, guide or donor: beside it, else in the job's folder, else the job's single file."""
    key = kind.removesuffix("s")
    tree = getattr(settings, f"{key}s")
    single = getattr(settings, key)
    found = _companion(path, folder.companions[kind], folder, scan, WORDS[kind])
    if not found and tree and (there := tree / folder.name).resolve() != path.resolve():
        found = _companion(there, index_of(there, kind), folder, scan, WORDS[kind])
    return found or (Location.of(single) if single else None)


def _companion(path: Path, index: Index, folder: Folder, scan: str, kind: str) -> Location | None:
    """Find the file in an index that is named after a scan.

    A match of the whole name is preferred to a match of the stem, and a match in the same case to one in another.
    """
    if not index:
        return None
    for key, start in zip(_keys(scan), (scan, stem_of(scan)), strict=True):
        names = [name for name in index.get(key, []) if not _belongs_to_another(name, folder, scan)]
        names = [name for name in names if PurePath(name).suffix.lower() not in UNUSUAL] or names
        names = [name for name in names if composed(name).startswith(composed(start))] or names
        if len(names) > 1:
            raise InputError(f"it has more than one {kind}: {', '.join(names)}")
        if names:
            return Location.of(path / names[0])
    return None


def _belongs_to_another(companion: str, folder: Folder, scan: str) -> bool:
    """Return whether a companion file's name matches another scan in the folder more exactly than this one."""
    match = COMPANION.fullmatch(companion)
    scan = composed(scan)
    named = composed(match[1] if match else companion)
    stem = named if match else stem_of(named)
    return named != scan and (named in folder.names or (stem != stem_of(scan) and stem in folder.stems))


def _index(path: Path, kind: str) -> Index:
    """Index a folder of masks, guides or donors by scan. In such a folder, a file may simply have its scan's name."""
    try:
        path.stat()
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"cannot list {path}: {first_line(error)}") from None
    folder = list_folder(path)
    plain = defaultdict(list)
    if "" in folder.faults:
        raise InputError(folder.faults[""])
    for name in folder.scans:
        for key in set(_keys(name)):
            plain[key].append(name)
    named = folder.companions[kind]
    return {key: names for key, names in plain.items() if _keys(names[0])[1] not in named} | named
