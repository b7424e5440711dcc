"""This module restores one scan with several pipelines, side by side."""

import re
from collections.abc import Mapping
from pathlib import Path

from scanmend.errors import InputError
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.io import preview
from scanmend.io.formats.writing import lossless_suffix
from scanmend.io.save import save_scans
from scanmend.io.scan import open_scan
from scanmend.io.storage.checks import check_output
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import spools_removed
from scanmend.io.storage.temporary import scratch_folder
from scanmend.restoration.finding import find_damage
from scanmend.restoration.metrics import Scores, scores_of
from scanmend.restoration.opening import open_files
from scanmend.restoration.planning import plan_frames
from scanmend.restoration.request import Request

SHEET = "comparison.png"


def compare(
    request: Request, pipelines: Mapping[str, Pipeline], folder: Location, truth: Location | None, *, overwrite: bool
) -> dict[Location, Scores | None]:
    """Save each pipeline's result and a sheet of them all. Return each file, with its scores against any `truth`."""
    sheet = Location(str(Path(folder, SHEET)), str(Path(folder.given, SHEET)))
    paths = {name: sheet.with_name(_stem(name) + lossless_suffix(request.master.name)) for name in pipelines}
    outputs = [*paths.values(), sheet]
    for path in outputs:
        if outputs.count(path) > 1:
            raise InputError(f"two results would both be saved as {path}; rename a pipeline")
        check_output(path, [*request.inputs().values(), *filter(None, [truth])], overwrite=overwrite)
    with spools_removed(), scratch_folder() as scratch:
        opened = open_files(request, single=True)
        found = find_damage(opened, request.search(), save_beside=scratch / "found" if request.detect else None)
        scan = opened.frames[0].scan
        mask = found.masks[0]
        known = open_scan(truth) if truth else None
        if known is not None and (known.shape, known.dtype) != (scan.shape, scan.dtype):
            raise InputError(
                f"the truth {truth} is {known.shape} {known.dtype}, but the image is {scan.shape} {scan.dtype}"
            )
        restored = {
            paths[name]: plan_frames(each, opened, found, seed=request.seed, folder=scratch).filled().frames[0]
            for name, each in pipelines.items()
        }
        save_scans(restored, overwrite=overwrite)
        results = {name: open_scan(path) for name, path in paths.items()}
        shown = results | ({} if known is None else {"truth": known})
        white = preview.save_comparison(sheet, preview.reduced_views(scan, mask, found.stains[0]), shown)
        return {
            paths[name]: None if known is None else scores_of(result.data, known.data, mask.data, white)
            for name, result in results.items()
        }


def _stem(name: str) -> str:
    file, _, variable = name.rpartition(":")
    return re.sub(r"[^\w-]", "_", f"{Path(file).stem}-{variable}" if file else variable)
