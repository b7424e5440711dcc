"""One scan that is open in the editor, with all that the user did to it."""

import contextlib
import dataclasses
import functools
import hashlib
import threading
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scanmend.arrays import Ints
from scanmend.editor.cache import Cache, digest
from scanmend.editor.preview.colour import Display
from scanmend.editor.preview.fills import FillCaches, Fills
from scanmend.editor.preview.pyramid import Pyramid
from scanmend.editor.preview.stored_levels import stored_levels
from scanmend.editor.preview.surveying import Surveyor
from scanmend.editor.preview.tiles import Tiles
from scanmend.editor.strokes import actions, marks
from scanmend.editor.strokes.actions import Entry
from scanmend.editor.strokes.file import NAME, StrokesFile
from scanmend.editor.strokes.history import History, Step
from scanmend.editor.strokes.masks import Computed, MaskCaches, Masks
from scanmend.engine.rasters import Raster, lazy, raster_behind
from scanmend.errors import InputError
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.graphs.plan.inputs import Inputs, checked
from scanmend.graphs.plan.references import References, checked_references
from scanmend.io.mask import open_mask
from scanmend.io.metadata.picture import Pages, Picture
from scanmend.io.save import save_scan
from scanmend.io.storage import files
from scanmend.io.storage.location import Location
from scanmend.io.storage.locks import locked
from scanmend.io.storage.temporary import scratch_folder
from scanmend.rect import Rect
from scanmend.restoration.copies import write_copies
from scanmend.restoration.detection import detect_file
from scanmend.restoration.references import references_for
from scanmend.restoration.request import Request

LARGEST_PNG = 2**24  # pixels of a mask; a larger one is kept as Zarr, of which any tile can be read alone
FROM_THE_PAGE = ("brush", "lasso", "drop", "pipeline", "seed", "undo", "redo")
STORED_FIELDS = ("do", "id", "joins", "ink", "radius", "points", "offset", "name", "seed")


@dataclass(frozen=True, kw_only=True)
class Start:
    """What there is before the first stroke."""

    name: str
    scan: xr.DataArray
    mask: xr.DataArray | None
    request: Request  # for the master, its page, the seed, the guide and the donor, and how its mask is read
    detection: Request
    mask_was_detected: bool = False  # so that another detection takes its place
    pipelines: dict[str, Pipeline]
    pipeline: str


@dataclass(frozen=True, eq=False)
class Moment:
    """The state after one action."""

    step: Step
    masks: Masks
    pipeline: str
    seed: int


class Document:
    """Its methods may be called from several threads."""

    def __init__(self, start: Start, folder: Path, scratch: Path) -> None:
        self.start, self.folder, self.identifier, self.lock = start, folder, uuid.uuid4().hex, threading.RLock()
        self.scan, self.given = _raster(start.scan), None if start.mask is None else _raster(start.mask)
        self.whole, inputs = Rect.of(self.scan.shape), _checked(start)
        self.settings, self.no_data = inputs.settings, None if inputs.exclude is None else raster_behind(inputs.exclude)
        self.surveyor = Surveyor(_references(start, inputs))
        samples = [self.scan.read(rect).copy() for rect in self.whole.samples(128, 4)]
        levels = stored_levels(start.request.master, start.request.page, self.scan, start.scan.attrs)
        self.tiles = Tiles(Pyramid(self.scan, levels, scratch), Display(samples, start.scan.attrs))
        self.mask_caches, self.fill_caches = MaskCaches(), FillCaches()
        self.pieces = Cache[marks.Pieces](32, lambda pieces: pieces.table.nbytes + pieces.shared.nbytes)
        self.detected = functools.lru_cache(2)(lambda name: _raster(open_mask(folder / name)))
        self.fills, self.marks = functools.lru_cache(1)(self._fills), functools.lru_cache(1)(self._marks)
        sample = hashlib.sha256(b"".join(each.astype(each.dtype.newbyteorder("<")).tobytes() for each in samples))
        self.file, self.history = StrokesFile(folder, self.whole, sample.hexdigest()), History(self.whole)
        for action, line in self.file.read():
            self.history.take(action, line)
        self.moment = self._moment()

    def act(self, entry: Any) -> None:
        """Take an action from the page. Once this returns, it is on the disk."""
        if not isinstance(entry, dict):
            raise InputError("an action must be a JSON object")
        kind, history = actions.one_of(entry, "do", FROM_THE_PAGE), self.history
        stored = {name: entry[name] for name in STORED_FIELDS if name in entry}
        with self.lock:
            if "id" in entry and actions.text(entry, "id") in history.identifiers:
                return
            if (kind == "undo" and len(history.done) == 1) or (kind == "redo" and not history.undone):
                return
            if kind == "pipeline":
                actions.one_of(entry, "name", self.start.pipelines)
            if kind != "drop":
                self._commit(stored)
            elif dropped := self._mark_near(entry):
                self._commit(stored | dropped)

    def detect(self, sensitivity: float) -> None:
        """Detect over the whole scan, unless that was done before with these settings."""
        request = self.start.detection
        assert request.detect is not None
        request = dataclasses.replace(request, detect=dataclasses.replace(request.detect, sensitivity=sensitivity))
        others = {role: path.path for role, path in request.inputs().items() if role != "master"}
        name = f"detected-{digest(request.settings(), others)}{self.mask_suffix}"
        if not (self.folder / name).exists():
            detect_file(request, Location.of(self.folder / name), None, overwrite=False)
        with self.lock:
            drops = [step.action.fields for step in self.history.done if step.action.kind == "drop"]
        # A mark that was dropped stays so, though it may be larger now.
        again = marks.marks_at(self.detected(name).read, self.whole, [(each["y"], each["x"]) for each in drops])
        self._commit({"do": "detect", "sensitivity": sensitivity, "file": name, "runs": again.runs.tolist()})

    def write_masks(self, moment: Moment) -> tuple[Location, Location | None]:
        """The files of the damage and of any protected areas. Other content never gets the same name."""
        masks, name = moment.masks, uuid.uuid4().hex[:12]
        damage = Location.of(self.folder / f"mask-{name}{'.zarr' if self.settings.soft else self.mask_suffix}")
        save_scan(lazy(Computed(self.whole.shape, masks.dtype, damage.name, masks.damage)), damage)
        if not moment.step.protects or all(masks.counts(index).protected is None for index in masks.layers):
            return damage, None
        protected = Location.of(self.folder / f"protected-{name}{self.mask_suffix}")
        save_scan(lazy(Computed(self.whole.shape, bool, protected.name, masks.protected)), protected)
        return damage, protected

    def write_copies(self, moment: Moment) -> Location | None:
        if not len(copies := moment.masks.copies(self.whole)):
            return None
        write_copies(path := self.folder / f"copies-{uuid.uuid4().hex[:12]}.json", copies)
        return Location.of(path)

    def remove_masks(self, kept: set[str]) -> None:
        """Those of earlier saves with their copies, but for the files with these names."""
        for path in [path for kind in ("mask", "protected", "copies") for path in self.folder.glob(f"{kind}-*")]:
            if path.name not in kept:
                files.remove(path)

    @property
    def mask_suffix(self) -> str:
        return ".png" if self.whole.area <= LARGEST_PNG else ".zarr"

    def _mark_near(self, entry: Entry) -> Entry | None:
        y, x = (actions.integer(entry, axis, 0, size - 1) for axis, size in zip("yx", self.whole.shape, strict=True))
        masks, reach = self.moment.masks, actions.integer(entry, "reach", 0, 1024)
        if (found := marks.nearest_marked(masks, y, x, reach)) is None:
            return None
        return {"y": found[0], "x": found[1], "runs": marks.marks_at(masks.damage, self.whole, [found]).runs.tolist()}

    def _commit(self, entry: Entry) -> None:
        action = actions.parse(entry, self.whole)
        with self.lock:
            self.history.take(action, self.file.append(entry))
            self.moment = self._moment()

    def _moment(self) -> Moment:
        step, start = self.history.last, self.start
        detection = step.choices.get("detect", {}).get("file", "")
        under = [self.given] if self.given and not (detection and start.mask_was_detected) else []
        under += [self.detected(detection)] if detection else []
        dtype = np.dtype(np.float32 if self.settings.soft else bool)
        masks = Masks(
            self.scan, dtype, tuple(under), detection, dict(self.history.layers), self.mask_caches, self.no_data
        )
        # The file never runs code, so a pipeline of the user's own counts only if the command names it again.
        pipeline = step.choices.get("pipeline", {}).get("name")
        seed = step.choices.get("seed", {}).get("seed", start.request.seed)
        return Moment(step, masks, pipeline if pipeline in start.pipelines else start.pipeline, seed)

    def _fills(self, moment: Moment) -> Fills:
        pipeline, settings = self.start.pipelines[moment.pipeline], self.settings._replace(seed=moment.seed)
        protects = moment.step.protects or self.no_data is not None
        return Fills(moment.masks, protects, moment.pipeline, pipeline, settings, self.surveyor, self.fill_caches)

    def _marks(self, moment: Moment) -> Ints:
        return marks.by_size(moment.masks, self.pieces)


@contextlib.contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Keep other editors out of a folder of strokes. If it holds nothing at the end, it goes."""
    with files.parents_of(folder):
        if folder.is_symlink() or folder.is_file():
            raise InputError(f"{folder} is in the way of the strokes; move it away")
        folder.mkdir(exist_ok=True)
        files.sync_names(folder.parent)
        with locked(folder / "lock", InputError(f"another editor is working on {folder}")):
            try:
                yield
            finally:
                if not (folder / NAME).exists():
                    with contextlib.suppress(OSError):
                        (folder / "lock").unlink()
                        folder.rmdir()


@contextlib.contextmanager
def opened(start: Start, folder: Path) -> Iterator[Document]:
    """The caller owns the folder."""
    with scratch_folder() as scratch:
        yield Document(start, folder, scratch)


def _raster(array: xr.DataArray) -> Raster:
    raster = raster_behind(array.data)
    assert raster is not None, "whatever is opened from a file has a raster"
    return raster


def _references(start: Start, inputs: Inputs) -> References:
    (opened,) = references_for(start.request, Pages([Picture(_raster(start.scan))], {}))
    return checked_references(start.scan, inputs, opened["guide"], opened["donor"])


def _checked(start: Start) -> Inputs:
    """This also refuses a mask of another size."""
    mask = start.scan.data[..., 0] if start.mask is None else start.mask
    return checked(start.scan, mask, None, seed=0, soft=start.request.soft_mask, nan_is_damage=False)
