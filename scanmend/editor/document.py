"""A document is one scan that is open in the editor, with all that the user has done to it."""

import contextlib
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

from scanmend.arrays import Ints, marked
from scanmend.editor.cache import digest
from scanmend.editor.detection import Detections
from scanmend.editor.jobs import Conflict
from scanmend.editor.preview.colour import Display
from scanmend.editor.preview.fills import FillCaches, Fills
from scanmend.editor.preview.pyramid import Pyramid
from scanmend.editor.preview.stored_levels import stored_levels
from scanmend.editor.preview.tiles import Tiles
from scanmend.editor.strokes import actions, marks
from scanmend.editor.strokes.actions import LARGEST_RADIUS, Entry, Ink
from scanmend.editor.strokes.file import NAME, StrokesFile
from scanmend.editor.strokes.folder import LOCK, FolderBackup
from scanmend.editor.strokes.history import History, Step
from scanmend.editor.strokes.masks import PROTECTED, Computed, MaskCaches, Masks, raster_of
from scanmend.editor.strokes.shapes import Runs
from scanmend.engine.cache import Cache
from scanmend.engine.rasters import lazy, raster_behind
from scanmend.errors import InputError
from scanmend.graphs.declare.application import check_light
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.graphs.detection.tracing import Tracer
from scanmend.graphs.plan.inputs import Inputs, as_mask, checked
from scanmend.graphs.plan.references import References, checked_references
from scanmend.graphs.plan.selections import sampled_rects, with_settled_channels
from scanmend.graphs.tasks.steps import reads_damage
from scanmend.io.metadata.picture import Pages, Picture
from scanmend.io.save import save_scan
from scanmend.io.storage import files
from scanmend.io.storage.location import Location
from scanmend.io.storage.locks import locked
from scanmend.io.storage.temporary import scratch_folder
from scanmend.rect import Rect
from scanmend.restoration.copies import write_copies
from scanmend.restoration.references import open_references
from scanmend.restoration.request import Request

LARGEST_PNG = 2**24  # pixels of a mask; a larger one is kept as Zarr, of which any tile can be read alone
FROM_THE_PAGE = ("brush", "lasso", "trace", "drop", "sensitivity", "pipeline", "seed", "undo", "redo")
STORED_FIELDS = ("do", "id", "joins", "ink", "radius", "points", "offset", "name", "seed")


@dataclass(frozen=True, kw_only=True)
class InitialState:
    """This holds the scan, its mask and its settings as they are before the first stroke."""

    name: str
    scan: xr.DataArray
    mask: xr.DataArray | None
    request: Request  # names the master, page, seed, guide and donor, and says how the mask is read
    detection: Request
    stains: xr.DataArray | None = None
    kept: xr.DataArray | None = None  # a protection file's pixels, which no stroke or detection makes damage
    mask_was_detected: bool = False  # if so, a new detection replaces the mask and does not add to it
    mask_was_saved: bool = False  # if so, it is finished work, to which `--detect` adds nothing
    pipelines: dict[str, Pipeline]
    pipeline: str


@dataclass(frozen=True, eq=False)
class EditState:
    """This is an immutable view of the masks, the pipeline and the seed after one action."""

    step: Step
    masks: Masks
    pipeline: str
    seed: int


class Document:
    """A document applies the user's actions to a scan and stores them. Several threads may call its methods."""

    def __init__(self, initial: InitialState, folder: Path, scratch: Path) -> None:
        self.initial = initial
        self.folder = folder
        self.identifier = uuid.uuid4().hex  # of this opening
        self.is_closed = False
        self.lock = threading.RLock()
        self.scan = raster_of(initial.scan)
        self.given = None if initial.mask is None else raster_of(initial.mask)
        self.given_stains = None if initial.stains is None else raster_of(initial.stains)
        self.kept = None if initial.kept is None else raster_of(initial.kept)
        self.whole = Rect.of(self.scan.shape)
        inputs = _checked(initial)
        self.settings = inputs.settings
        self.no_data = None if inputs.exclude is None else raster_behind(inputs.exclude)
        self.references = _references(initial, inputs)
        samples = [self.scan.read(rect).copy() for rect in self.whole.samples(128, 4)]
        levels = stored_levels(initial.request.master, initial.request.page, self.scan, initial.scan.attrs)
        self.tiles = Tiles(Pyramid(self.scan, levels, scratch), Display(samples, initial.scan.attrs, self.scan))
        self.mask_caches = MaskCaches()
        self.fill_caches = FillCaches()
        self.components = Cache[marks.TileComponents](
            32, lambda components: components.table.nbytes + components.shared.nbytes
        )
        self.backup = FolderBackup(folder, scratch / "strokes")
        self.detections = Detections(initial.detection, self.backup, self.mask_suffix)
        self.tracer = Tracer(initial.scan)
        self.fills = functools.lru_cache(1)(self._fills)
        self.marks = functools.lru_cache(1)(self._marks)
        sample = hashlib.sha256(b"".join(each.astype(each.dtype.newbyteorder("<")).tobytes() for each in samples))
        self.key = digest(folder.absolute(), self.whole, sample.digest())  # the same in every opening
        self.file = StrokesFile(folder, self.whole, sample.hexdigest())
        self.history = History(self.whole)
        for action, line in self.file.read():
            self.history.apply(action, line)
        self.state = self._state()

    def act(self, entry: Any) -> str:
        """Apply an action that the page sent, and return any remark on it. It is on the disk when this returns."""
        if not isinstance(entry, dict):
            raise InputError("an action must be a JSON object")
        kind = actions.one_of(entry, "do", FROM_THE_PAGE)
        stored = {name: entry[name] for name in STORED_FIELDS if name in entry}
        pipelines = self.initial.pipelines
        chosen = pipelines[actions.one_of(entry, "name", pipelines)].stages if kind == "pipeline" else ()
        if entry.get("ink") == "stain" or reads_damage(chosen):
            check_light(self.initial.scan)
        if kind == "sensitivity":
            if not (levels := self.state.step.choices.get("detect", {}).get("levels")):
                return "Press Detect to search at this sensitivity."
            stored |= self._detection({"levels": levels, "sensitivity": actions.sensitivity_of(entry)})
        elif kind == "drop":
            if not (dropped := self._mark_near(entry)):
                return "There is no mark there."
            stored |= dropped
        elif kind == "trace":
            if not (runs := self._traced(entry)):
                return "No crack, scratch or hair was found there."
            stored["runs"] = runs
        self._commit(stored)
        return ""

    def detect(self, sensitivity: float) -> None:
        self.repair_folder()
        self._commit(self._detection(self.detections.search(sensitivity)))

    def repair_folder(self) -> None:
        """Write the folder of strokes again if it has been deleted."""
        with self.lock:
            self.backup.repair(self.file)

    def close(self) -> None:
        with self.lock:
            self.is_closed = True
            self.backup.locks.close()

    def write_masks(self, state: EditState) -> tuple[Location, Location | None]:
        """Save the damage mask and any protection mask under fresh names, and return their locations."""
        masks = state.masks
        name = uuid.uuid4().hex[:12]
        damage = Location.of(self.folder / f"mask-{name}{'.zarr' if self.settings.soft else self.mask_suffix}")
        save_scan(lazy(Computed(self.whole.shape, masks.dtype, damage.name, masks.damage)), damage)
        if not state.step.protects or all(masks.counts(index).protected is None for index in masks.tile_steps):
            return damage, None
        protected = Location.of(self.folder / f"protected-{name}{self.mask_suffix}")
        save_scan(lazy(Computed(self.whole.shape, bool, protected.name, masks.protected)), protected)
        return damage, protected

    def write_stains(self, state: EditState) -> Location | None:
        """Save the mask of stains under a fresh name, unless it marks nothing."""
        masks = state.masks.for_lifting
        if not masks.has_stains or all(masks.counts(index).damaged is None for index in masks.tiles(self.whole)):
            return None
        path = Location.of(self.folder / f"stains-{uuid.uuid4().hex[:12]}{self.mask_suffix}")
        save_scan(lazy(Computed(self.whole.shape, bool, path.name, masks.stains)), path)
        return path

    def write_copies(self, state: EditState) -> Location | None:
        if not len(copies := state.masks.copies(self.whole)):
            return None
        write_copies(path := self.folder / f"copies-{uuid.uuid4().hex[:12]}.json", copies)
        return Location.of(path)

    def remove_masks(self, kept: set[str], replaced: set[str]) -> None:
        """Delete the files of earlier saves, except those named in `kept`.

        Protection and copies go only if the `replaced` record names them, since a version that was moved needs its own.
        """
        for kind in ("mask", "stains", "protected", "copies"):
            for path in list(self.folder.glob(f"{kind}-*")):
                if path.name not in kept and (kind in ("mask", "stains") or path.name in replaced):
                    files.remove(path)

    @property
    def mask_suffix(self) -> str:
        return ".png" if self.whole.area <= LARGEST_PNG else ".zarr"

    def _mark_near(self, entry: Entry) -> Entry | None:
        """Return the fields of a drop at a click. Damage comes first, since it may lie in a stain."""
        y, x = (actions.integer(entry, axis, 0, size - 1) for axis, size in zip("yx", self.whole.shape, strict=True))
        reach = actions.integer(entry, "reach", 0, 1024)
        for ink, masks in (("erase", self.state.masks), ("unstain", self.state.masks.for_lifting)):
            if found := marks.nearest_marked(masks, y, x, reach):
                runs = marks.marks_at(masks.damage, self.whole, [found]).runs
                return {"ink": ink, "y": found[0], "x": found[1], "runs": runs.tolist()}
        return None

    def _traced(self, entry: Entry) -> Any:
        """Return the runs of the line under a click or a drag, outside what is protected."""
        parts = self.tracer.trace(actions.points_of(entry), actions.number(entry, "radius", 0.5, LARGEST_RADIUS))
        masks = self.state.masks
        return Runs.of([(rect, flags & (masks.overlay(rect) != PROTECTED)) for rect, flags in parts]).runs.tolist()

    def _detection(self, fields: Entry) -> Entry:
        """Return a detect action. A mark that the user dropped stays dropped, even if the detection makes it larger."""
        with self.lock:
            done = [step.action for step in self.history.done]
        drops = [action.fields for action in done if action.kind == "drop" and action.ink is Ink.ERASE]
        mask, _ = self.detections.mask(fields)
        again = marks.marks_at(mask.read, self.whole, [(each["y"], each["x"]) for each in drops])
        return {"do": "detect", **fields, "runs": again.runs.tolist()}

    def _commit(self, entry: Entry) -> None:
        action = actions.parse(entry, self.whole)
        history = self.history
        with self.lock:
            if self.is_closed:
                raise Conflict("another scan has been opened meanwhile")
            if action.fields.get("id") in history.identifiers:
                return
            if (action.kind == "undo" and len(history.done) == 1) or (action.kind == "redo" and not history.undone):
                return
            self.repair_folder()
            history.apply(action, self.file.append(entry))
            self.state = self._state()

    def _state(self) -> EditState:
        step = self.history.last
        initial = self.initial
        detected, detection = self.detections.mask(step.choices["detect"]) if "detect" in step.choices else (None, "")
        under = [self.given] if self.given and not (detection and initial.mask_was_detected) else []
        under += [detected] if detected else []
        dtype = np.dtype(np.float32 if self.settings.soft else bool)
        tile_steps = dict(self.history.tile_steps)
        masks = Masks(
            self.scan,
            dtype,
            tuple(under),
            detection,
            tile_steps,
            self.mask_caches,
            self.no_data,
            self.kept,
            self.given_stains,
            has_stains=step.stains or self.given_stains is not None,
        )
        # The file never runs code, so a pipeline of the user's own counts only if the command names it again.
        pipeline = step.choices.get("pipeline", {}).get("name")
        seed = step.choices.get("seed", {}).get("seed", initial.request.seed)
        return EditState(step, masks, pipeline if pipeline in initial.pipelines else initial.pipeline, seed)

    def _fills(self, state: EditState) -> Fills:
        pipeline = self.initial.pipelines[state.pipeline]
        settings = self.settings._replace(seed=state.seed, colours=self._filled_channels(state.masks))
        protects = state.step.protects or self.no_data is not None
        return Fills(state.masks, protects, state.pipeline, pipeline, settings, self.references, self.fill_caches)

    def _filled_channels(self, masks: Masks) -> tuple[int, ...]:
        """Return the channels that Save would fill. It judges an unnamed one by the undamaged pixels alone."""
        if "guessed_channels" not in self.initial.scan.attrs:
            return self.settings.colours
        values = [self.scan.read(rect)[~marked(masks.damage(rect))] for rect in sampled_rects(self.whole)]
        kept = with_settled_channels(self.initial.scan, np.concatenate(values)).attrs.get("kept_channels", ())
        return tuple(channel for channel in range(self.scan.shape[2]) if channel not in kept)

    def _marks(self, state: EditState) -> Ints:
        return marks.by_size(state.masks, self.components)


@contextlib.contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Lock a folder of strokes against other editors, and remove it at the end if it is empty."""
    with files.parents_of(folder):
        if folder.is_symlink() or folder.is_file():
            raise InputError(f"{folder} is in the way of the strokes; move it away")
        folder.mkdir(exist_ok=True)
        files.sync_names(folder.parent)
        with locked(folder / LOCK, InputError(f"another editor is working on {folder}")):
            try:
                yield
            finally:
                if not (folder / NAME).exists():
                    with contextlib.suppress(OSError):
                        (folder / LOCK).unlink()
                        folder.rmdir()


@contextlib.contextmanager
def opened(initial: InitialState, folder: Path) -> Iterator[Document]:
    """Open a document whose strokes are in `folder`. The caller must hold that folder's lock."""
    with scratch_folder() as scratch, contextlib.closing(Document(initial, folder, scratch)) as document:
        yield document


def _references(initial: InitialState, inputs: Inputs) -> References:
    (guide,), (donor,) = open_references(initial.request, Pages([Picture(raster_of(initial.scan))], {}))
    return checked_references(initial.scan, inputs, guide, donor)


def _checked(initial: InitialState) -> Inputs:
    """Check the scan and its masks as `restore` would, so that a mask of another size is refused."""
    if initial.stains is not None:
        as_mask(initial.stains, "stain mask", initial.scan, initial.scan.shape)
    if initial.stains is not None or reads_damage(initial.pipelines[initial.pipeline].stages):
        check_light(initial.scan)
    mask = initial.scan.data[..., 0] if initial.mask is None else initial.mask
    return checked(initial.scan, mask, None, seed=0, soft=initial.request.soft_mask, nan_is_damage=False)
