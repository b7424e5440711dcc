"""The second step of a restoration finds the damage, by detecting it or by taking the masks that were given."""

import contextlib
import functools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scanmend.arrays import Pixels
from scanmend.engine.elementwise import elementwise
from scanmend.engine.scheduling import local_threads
from scanmend.errors import noting, warn
from scanmend.graphs.declare.named import from_file
from scanmend.graphs.detection.detect import detect_with
from scanmend.graphs.plan.inputs import as_mask
from scanmend.graphs.plan.memory import project_detection
from scanmend.rect import Rect
from scanmend.restoration.exact_mask import STAINS_SUFFIXES, save_masks
from scanmend.restoration.memory import NO_LIMIT, MemoryLimit
from scanmend.restoration.opening import OpenedFrame, OpenedScan, open_files
from scanmend.restoration.request import Request, Search
from scanmend.stages.detect import sessions
from scanmend.stages.detect.census import Census
from scanmend.stages.detect.detector import Detector


class FoundDamage(NamedTuple):
    """This holds the mask of each frame, and a description of the detector that made it, if any."""

    masks: list[xr.DataArray]
    detectors: list[dict[str, Any] | None]
    stains: Sequence[xr.DataArray | None]
    file: Path | None = None  # which holds the masks, if they were saved
    census: Census | None = None  # of the detected marks in all frames, if that was asked for
    stains_file: Path | None = None

    def files(self) -> dict[str, Path]:
        """Return the saved masks by their roles in a record."""
        return {role: file for role, file in (("mask", self.file), ("stains", self.stains_file)) if file}


def find_damage(
    opened: OpenedScan,
    search: Search | None,
    *,
    save_beside: Path | None = None,
    limit: MemoryLimit = NO_LIMIT,
    census: bool = False,
) -> FoundDamage:
    """Find the damage of each frame, outside its protected area. Without a `search`, the given masks mark it.

    The masks are lazy, and a detector runs whenever they are read. With `save_beside` they are computed once, saved
    under a name beside that path, and read from there. The `limit` then holds for the detector, and a `census`
    of its marks can be taken on the way.
    """
    workers = limit.workers(f"detection in {opened.name}", *memory_to_detect(opened)) if search else local_threads()
    counts = save_beside.with_name(f".{save_beside.name}.census") if census and search and save_beside else None
    found = (
        _detected(opened, search, counts) if search else [(_given(frame, frame.mask), None) for frame in opened.frames]
    )
    masks = [mask for mask, _ in found]
    detectors = [detector for _, detector in found]
    stains = [_given(frame, frame.stains) for frame in opened.frames if frame.stains is not None]
    no_stains = [None] * len(masks)
    if save_beside is None:
        return FoundDamage(masks, detectors, stains or no_stains)
    with limit.using(workers), _warning_again_on_resuming(save_beside.with_name(f".{save_beside.name}.warnings")):
        masks, file = save_masks(opened.stack, masks, save_beside, soft=opened.soft_mask)
    sessions.release()
    found_damage = FoundDamage(
        masks, detectors, no_stains, file, Census.of_all(_read_counts(counts)) if counts else None
    )
    if not stains:
        return found_damage
    stains, stains_file = save_masks(opened.stack, stains, save_beside, soft=False, suffixes=STAINS_SUFFIXES)
    return found_damage._replace(stains=stains, stains_file=stains_file)


def scan_and_mask(request: Request) -> tuple[xr.DataArray, xr.DataArray]:
    """Open one picture with its lazy mask. Of a file with several, the request must choose a page."""
    opened = open_files(request, single=True)
    return opened.frames[0].scan, find_damage(opened, request.search()).masks[0]


@contextlib.contextmanager
def _warning_again_on_resuming(path: Path) -> Iterator[None]:
    """A resumed run takes the saved mask and does not detect again, but its record must still name a wide loss."""
    with noting(aloud=False, reword=str) as warnings:
        yield
    if warnings:
        path.write_text(json.dumps(warnings), encoding="utf-8")
    else:
        with contextlib.suppress(FileNotFoundError, ValueError):
            warnings = json.loads(path.read_text(encoding="utf-8"))
    for message in warnings:
        warn(message)


def _write_counts(folder: Path, frame: int, tile: Rect, census: Census) -> None:
    """Leave a tile's counts in the work folder, which a cluster's workers and a resumed run can see."""
    folder.mkdir(exist_ok=True)
    (folder / f"{frame}-{tile.top}-{tile.left}").write_text(json.dumps(census), encoding="ascii")


def _read_counts(folder: Path) -> Iterator[Census]:
    for path in folder.iterdir() if folder.exists() else ():
        with contextlib.suppress(ValueError):  # a power cut may have emptied it
            yield Census(*json.loads(path.read_bytes()))


def memory_to_detect(opened: OpenedScan) -> tuple[int, int]:
    """Return the bytes that detection needs in any case, and the bytes that each worker adds."""
    needs = [project_detection(frame.scan.data, infrared=frame.infrared is not None) for frame in opened.frames]
    return max(base for base, _ in needs), max(worker for _, worker in needs)


def _detected(
    opened: OpenedScan, search: Search, counts: Path | None
) -> list[tuple[xr.DataArray, dict[str, Any] | None]]:
    detection = search.detection
    own = None
    if search.detector and detection.variable:
        own = from_file(Path(search.detector), detection.variable, Detector)  # type: ignore[type-abstract]
    given = {name: getattr(detection, name) for name in ("sensitivity", "size", "polarity")} | {"model": search.model}
    parameters = {name: value for name, value in given.items() if value is not None}
    return [
        detect_with(
            frame.scan,
            own,
            parameters,
            infrared=frame.infrared,
            grow=search.grow,
            protect=frame.protect,
            on_census=functools.partial(_write_counts, counts, number) if counts else None,
        )
        for number, frame in enumerate(opened.frames)
    ]


def _given(frame: OpenedFrame, mask: xr.DataArray | None) -> xr.DataArray:
    """Take the protected area out of one of a frame's masks."""
    assert mask is not None, "a request without a search has masks"
    if frame.protect is None:
        return mask
    damage = as_mask(mask, "mask", frame.scan, frame.scan.shape)
    protected = as_mask(frame.protect, "protection mask", frame.scan, frame.scan.shape)
    return mask.copy(data=elementwise(_unless, damage, protected))


def _unless(damage: Pixels, protected: Pixels) -> Pixels:
    return np.asarray(damage * ~protected)
