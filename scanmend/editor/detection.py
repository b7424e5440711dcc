"""The editor searches a scan once, and keeps a map of levels from which the mask at any sensitivity follows."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from scanmend.arrays import Flags
from scanmend.editor.cache import digest
from scanmend.editor.strokes.actions import Entry
from scanmend.editor.strokes.folder import FolderBackup
from scanmend.editor.strokes.masks import Computed, raster_of
from scanmend.editor.strokes.shapes import Runs
from scanmend.engine import software
from scanmend.engine.elementwise import elementwise
from scanmend.engine.rasters import Raster
from scanmend.errors import noting
from scanmend.graphs.detection.detect import detect_with
from scanmend.io.mask import open_mask
from scanmend.io.save import save_scan
from scanmend.io.scan import open_scan
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import spools_removed
from scanmend.rect import Rect
from scanmend.restoration.detection import detect_file
from scanmend.restoration.opening import open_files
from scanmend.restoration.request import Detection, Request
from scanmend.stages import VisibleDust
from scanmend.stages.detect import download, sessions
from scanmend.stages.detect.detector import SENSITIVITIES


class Detections:
    """This makes and opens the detected masks of one scan, which are files in its folder of strokes."""

    def __init__(self, request: Request, backup: FolderBackup, suffix: str) -> None:
        self.request = request
        self.settings = request.detect or Detection()
        self.backup = backup
        self.suffix = suffix
        self.warnings = list[str]()  # of the last search
        self.opened = functools.lru_cache(2)(self._open)

    @property
    def first_sensitivity(self) -> float:
        return VisibleDust.sensitivity if self.settings.sensitivity is None else self.settings.sensitivity

    def search(self, sensitivity: float) -> Entry:
        """Search the whole scan, unless that was done before with these settings, and return the action's fields."""
        # A user's own detector may do more with its sensitivity than to move a threshold.
        graded = sensitivity in SENSITIVITIES and not self.request.detector
        settings = dataclasses.replace(self.settings, sensitivity=SENSITIVITIES[0] if graded else sensitivity)
        request = dataclasses.replace(self.request, detect=settings)
        others = {role: path.path for role, path in request.inputs().items() if role != "master"}
        has_encoder = not request.detector and download.is_available()
        key = digest(software.signature(), request.settings(), others, has_encoder)
        name = f"{'levels' if graded else 'detected'}-{key}{self.suffix}"
        if not (path := self.backup.folder / name).exists():
            with noting() as warnings:
                if graded:
                    _save_levels(request, settings, path)
                else:
                    detect_file(request, Location.of(path), None, overwrite=False)
            self.warnings = warnings
        return {"levels" if graded else "file": name, "sensitivity": sensitivity}

    def mask(self, fields: Entry) -> tuple[Raster, str]:
        """Return the mask that the fields of a detect action stand for, and a key that changes with it."""
        if "levels" not in fields:
            return self.opened(fields["file"]), fields["file"]
        levels = self.opened(fields["levels"])
        level = SENSITIVITIES.index(fields["sensitivity"])
        dropped: Runs = fields.get("dropped") or Runs.of([])

        def read(rect: Rect) -> Flags:
            found = levels.read(rect)[..., 0] > level
            return found & ~dropped.covers(rect) if len(dropped.runs) else found

        key = digest(fields["levels"], level, dropped.runs.tobytes())
        return Computed(levels.shape[:2], bool, key, read), key

    def _open(self, name: str) -> Raster:
        return raster_of((open_scan if name.startswith("levels") else open_mask)(self.backup.path(name)))


def _save_levels(request: Request, settings: Detection, path: Path) -> None:
    given = {"sensitivity": settings.sensitivity, "size": settings.size, "polarity": settings.polarity}
    parameters = {name: value for name, value in (given | {"model": request.model}).items() if value is not None}
    with spools_removed():
        (frame,) = open_files(request, single=True).frames
        levels, _ = detect_with(
            frame.scan, None, parameters, infrared=frame.infrared, grow=request.grow, protect=frame.protect, graded=True
        )
        save_scan(elementwise(np.atleast_3d, levels.data), path)
    sessions.release()
