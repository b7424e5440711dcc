"""Finding the damage in one scan, from files to a mask file."""

import json
from typing import NamedTuple

import numpy as np

from scanmend import software
from scanmend.errors import InputError
from scanmend.graphs.plan.damage_map import map_damage
from scanmend.io import preview as previews
from scanmend.io.formats.writing import FORMATS, JPEG, check_format
from scanmend.io.mask import open_mask
from scanmend.io.save import write_scan
from scanmend.io.storage.checks import check_output
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import spools_removed
from scanmend.io.storage.work_folder import working_on
from scanmend.restoration.fixity import input_facts
from scanmend.restoration.opening import open_request
from scanmend.restoration.request import Request
from scanmend.stages.detect.detector import Detector


class Detected(NamedTuple):
    marked: int  # pixels
    total: int
    detector: Detector | None


def detect_file(request: Request, output: Location, preview: Location | None, *, overwrite: bool) -> Detected:
    if FORMATS.get(output.suffix) is JPEG:
        raise InputError(f"cannot write {output}: JPEG would blur the mask; use .png, .tif or .zarr")
    inputs = request.inputs().values()
    stamps = [input_facts(path, hashed=False) for path in inputs]
    key = json.dumps([software.signature(), software.agents()["processor"], stamps, request.settings()])
    with spools_removed(), working_on(output, inputs=inputs, overwrite=overwrite, key=key) as work:
        if preview:
            previews.check_preview(preview, [output])
            check_output(preview, inputs, overwrite=work.overwrite)
        opened = open_request(request)
        check_format(output, np.dtype(np.uint8), (*opened.mask.shape, 1), {}, pyramid=False)
        write_scan(opened.mask.astype(np.uint8) * np.uint8(255), work, pyramid=False)
        work.publish()
        mask = open_mask(output)
        if preview:
            previews.save_comparison(preview, previews.reduced_views(opened.scan, mask), {})
        return Detected(map_damage(mask.data).damaged, mask.size, opened.detector)
