"""This module finds the damage in one scan, from files to a mask file."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scanmend.arrays import Flags, Pixels
from scanmend.engine import software
from scanmend.engine.elementwise import elementwise
from scanmend.errors import InputError, warn
from scanmend.graphs.plan.damage_map import map_damage
from scanmend.io import preview as previews
from scanmend.io.formats.writing import FORMATS, JPEG
from scanmend.io.mask import MaskOptions, open_masks
from scanmend.io.save import check_stack, write_stack
from scanmend.io.stack import PLANE, Stack
from scanmend.io.storage.checks import check_output
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import spools_removed
from scanmend.io.storage.work_folder import working_on
from scanmend.restoration.finding import find_damage
from scanmend.restoration.fixity import input_facts
from scanmend.restoration.opening import open_files
from scanmend.restoration.request import Request
from scanmend.stages.detect import download


class Detected(NamedTuple):
    marked: int  # pixels
    total: int
    detector: dict[str, Any] | None


def detect_file(request: Request, output: Location, preview: Location | None, *, overwrite: bool) -> Detected:
    if FORMATS.get(output.suffix) is JPEG:
        raise InputError(f"cannot write {output}: JPEG would blur the mask; use .png, .tif or .zarr")
    inputs = request.inputs().values()
    stamps = [input_facts(path, hashed=False) for path in inputs]
    has_encoder = not request.detector and download.is_available()
    key = json.dumps([software.signature(), software.agents()["processor"], stamps, request.settings(), has_encoder])
    with spools_removed(), working_on(output, inputs=inputs, overwrite=overwrite, key=key) as work:
        if preview:
            previews.check_preview(preview, [output])
            check_output(preview, inputs, overwrite=work.overwrite)
        opened = open_files(request)
        stack = opened.stack
        found = find_damage(opened, request.search())
        pages = [xr.DataArray(elementwise(_white_on_black, mask.data), dims=PLANE) for mask in found.masks]
        drawn = Stack(pages, {"page": len(pages)} if "c" in stack.sizes else stack.sizes)  # Zarr would merge channels
        check_stack(output, drawn, pyramid=False)
        write_stack(drawn, work, pyramid=False)
        work.publish()
        masks = open_masks(output, MaskOptions(), [None] * len(pages), stack.sizes)
        counts = [map_damage(mask.data).damaged for mask in masks]
        worst = counts.index(max(counts))
        if not any(counts):
            warn(f"the mask is empty: {opened.why_empty}")
        if preview:
            previews.save_comparison(preview, previews.reduced_views(stack.frames[worst], masks[worst]), {})
        return Detected(sum(counts), sum(mask.size for mask in masks), found.detectors[worst])


def _white_on_black(mask: Flags) -> Pixels:
    return mask[..., None] * np.uint8(255)
