"""Giving each scan its mask, its treatment and the name of its output."""

import contextlib
import dataclasses
import functools
import os
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import NamedTuple

from scanmend.archive.job import Job, Treatment
from scanmend.archive.outcome import Outcome, Status
from scanmend.archive.tree import COMPANION, READABLE, UNREADABLE, Folder, list_folder, walk
from scanmend.errors import InputError, first_line
from scanmend.io.outputs import is_lossless
from scanmend.restoration.order import Order
from scanmend.restoration.record import SUFFIX
from scanmend.restoration.sidecars import infrared_index, infrared_of

Index = dict[str, list[str]]
LONGEST_NAME = 255  # bytes, on the usual file systems


class Item(NamedTuple):
    name: str  # the master's path below the source
    output: str  # below the destination
    order: Order
    treatment: Treatment


@dataclass
class Inventory:
    items: list[Item] = field(default_factory=list)
    refused: list[Outcome] = field(default_factory=list)
    stray_masks: list[str] = field(default_factory=list)
    skipped: int = 0  # by a rule, or for being no picture


def take_inventory(source: Path, destination: Path, job: Job) -> Inventory:
    inventory, in_masks = Inventory(), functools.lru_cache(maxsize=8)(_mask_index)
    # A folder of masks that holds the source is no reason to see no scans.
    places = {place.resolve() for place in (destination, *job.mask_places())}
    for folder in walk(source, {place for place in places if not source.resolve().is_relative_to(place)}):
        treatments = {scan: job.treatment(folder.name + scan) for scan in folder.scans}
        sidecars = _infrared_sidecars(source / folder.name, folder, treatments, in_masks)
        for name in set(sidecars.values()):
            del treatments[name]
        outputs = _output_names({scan: each for scan, each in treatments.items() if not each.skip}, folder)
        inventory.skipped += folder.others + len(treatments) - len(outputs)
        uses = Counter(output.lower() for output in outputs.values())
        for scan, output in outputs.items():
            name = folder.name + scan
            try:
                if uses[output.lower()] > 1 and output != scan:
                    raise InputError(f"its output {output} would be another scan's too; rename one of them")
                if len(os.fsencode(output + SUFFIX)) > LONGEST_NAME:
                    raise InputError("its name is too long to leave room for its record's; shorten it")
                if order := _order(source / folder.name, folder, scan, treatments[scan], in_masks):
                    if scan in sidecars:
                        order = dataclasses.replace(order, infrared=str(source / folder.name / sidecars[scan]))
                    inventory.items.append(Item(name, folder.name + output, order, treatments[scan]))
                else:
                    note = f"there is no {PurePath(scan).stem}.mask.* beside it, and the job gives no other"
                    inventory.refused.append(Outcome(name, Status.NO_MASK, note))
            except InputError as error:
                inventory.refused.append(Outcome(name, Status.FAILED, str(error)))
        for name, fault in folder.faults.items():
            if not job.treatment(folder.name + name).skip:
                inventory.refused.append(Outcome(folder.name + name or ".", Status.FAILED, fault))
        inventory.stray_masks += [folder.name + mask for mask in folder.unclaimed(folder.masks)]
    return inventory


def _infrared_sidecars(
    path: Path, folder: Folder, treatments: dict[str, Treatment], in_masks: Callable[[Path], Index]
) -> dict[str, str]:
    """For each scan whose damage is detected, any NAME_IR.tif. One with a mask of its own is a master."""
    index, sidecars = infrared_index(folder.scans), {}
    for scan, treatment in treatments.items() if index else ():
        with contextlib.suppress(InputError):  # the scan fails later with this cause, or has no clear sidecar
            name, order = infrared_of(scan, index), _order(path, folder, scan, treatment, in_masks)
            if name and order and order.detect and order.detect.infrared == "auto" and not order.infrared:
                own = _order(path, folder, name, treatments[name], in_masks)
                sidecars |= {} if own and own.given_mask else {scan: name}
    return sidecars


def _output_names(treatments: dict[str, Treatment], folder: Folder) -> dict[str, str]:
    """A scan that changes its format changes its suffix, or gets the new one added where that name is taken."""
    suffixes = {scan: _suffix(scan, treatment) for scan, treatment in treatments.items()}
    names = {scan: _stem(scan) + suffix for scan, suffix in suffixes.items()}
    uses = Counter(name.lower() for name in (*names.values(), *folder.folders))
    return {
        scan: name if name == scan or uses[name.lower()] == 1 else scan + suffixes[scan] for scan, name in names.items()
    }


def _suffix(scan: str, treatment: Treatment) -> str:
    own = PurePath(scan).suffix
    if treatment.format not in (None, own.lower()):
        return str(treatment.format)
    if treatment.format or is_lossless(scan):
        return own
    return ".jp2" if own.lower() in (".j2k", ".j2c", ".jpf", ".jpx") else ".tif"


def _stem(scan: str) -> str:
    return PurePath(scan).stem if PurePath(scan).suffix.lower() in READABLE | UNREADABLE else scan


def _keys(scan: str) -> tuple[str, str]:
    return scan.lower(), PurePath(scan).stem.lower()


def _order(
    path: Path, folder: Folder, scan: str, treatment: Treatment, in_masks: Callable[[Path], Index]
) -> Order | None:
    protect = _companion(path, folder.protections, folder, scan, "protection mask") or treatment.protect
    order = functools.partial(
        Order,
        master=str(path / scan),
        protect=str(protect) if protect else None,
        page=treatment.page,
        seed=treatment.seed,
        grow=treatment.grow,
        pyramid=treatment.pyramid,
    )
    mask = _companion(path, folder.masks, folder, scan, "mask")
    if not mask and treatment.masks and (there := treatment.masks / folder.name).resolve() != path.resolve():
        mask = _companion(there, in_masks(there), folder, scan, "mask")
    mask = mask or (str(treatment.mask) if treatment.mask else None)
    if mask:
        return order(
            given_mask=mask,
            mask_color=treatment.mask_color,
            invert_mask=treatment.invert_mask,
            soft_mask=treatment.soft_mask,
        )
    if treatment.painted:
        return order(mask_color=treatment.painted)
    if treatment.mask_alpha:
        return order(mask_alpha=True)
    if treatment.detect:
        detection, model = treatment.detect
        wanted = detection.infrared == "auto"
        infrared = _companion(path, folder.infrared, folder, scan, "infrared file") if wanted else None
        return order(detect=detection, infrared=infrared, model=str(model) if model else None)
    return None


def _companion(path: Path, index: Index, folder: Folder, scan: str, kind: str) -> str | None:
    """One that has the scan's whole name comes before one that has its stem, and the same case before another."""
    for key, start in zip(_keys(scan), (scan, PurePath(scan).stem), strict=True):
        names = [name for name in index.get(key, []) if not _is_anothers(name, folder, scan)]
        names = [name for name in names if PurePath(name).suffix.lower() not in UNREADABLE] or names
        names = [name for name in names if name.startswith(start)] or names
        if len(names) > 1:
            raise InputError(f"it has more than one {kind}: {', '.join(names)}")
        if names:
            return str(path / names[0])
    return None


def _is_anothers(companion: str, folder: Folder, scan: str) -> bool:
    """Whether another scan of the folder has the companion's whole name, or its stem in just that case."""
    match = COMPANION.fullmatch(companion)
    named = match[1] if match else companion
    stem = named if match else PurePath(companion).stem
    return named != scan and (named in folder.scans or (stem != PurePath(scan).stem and stem in folder.stems))


def _mask_index(path: Path) -> Index:
    """In a folder of masks, a mask may simply have its scan's name."""
    try:
        path.stat()
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"cannot list {path}: {first_line(error)}") from None
    folder, plain = list_folder(path), defaultdict(list)
    if "" in folder.faults:
        raise InputError(folder.faults[""])
    for name in folder.scans:
        for key in set(_keys(name)):
            plain[key].append(name)
    return {key: names for key, names in plain.items() if _keys(names[0])[1] not in folder.masks} | folder.masks
