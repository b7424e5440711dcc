"""This module projects a run's peak memory from its plan."""

import math
from collections.abc import Sequence

import dask.array as da

from scanmend.graphs.plan.references import References
from scanmend.graphs.plan.scan_plan import Workload
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.stages.detect.overview import middle_factor
from scanmend.stages.prepare.coarse_fill import MOST_EXEMPLARS
from scanmend.stages.prepare.mosaic import SLOT_SIDE
from scanmend.stages.reference.donor_texture import DONOR_EXEMPLARS
from scanmend.stages.stage import Stage

CACHE = 160 * 2**20  # which grows to hold the chunks under one window
BASE = 560 * 2**20  # the libraries, the compiler at work, and the cache of decoded chunks
GRAPH_BYTES = 20_000  # for the tasks of one window
LIST_BYTES = 2000  # for one chunk in the lists of files
MODELS = 80 * 2**20  # the detector's weights, once they are loaded
LOOK_BYTES = 110  # for each pixel of the reduced scan that the detector looks at
SEARCH, INFRARED_SEARCH = 330 * 2**20, 120 * 2**20  # for one tile, and more for its infrared


def window_bytes(plan: WindowPlan, stages: Sequence[Stage], channels: int, references: References) -> int:
    """Estimate the peak memory of one window, from what the `stages` that run on it declare."""
    copies = 2 if references.donor or len(references.copies) else 1  # of the window in its mosaic
    exemplars = MOST_EXEMPLARS if plan.key.refined else DONOR_EXEMPLARS * bool(references.donor)
    pixels = copies * plan.rect.area + exemplars * SLOT_SIDE**2
    reference_layers = pixels * (45 + 25 * channels) if references else 0
    return max(int(stage.peak_bytes(pixels, plan.damage, channels)) for stage in stages) + reference_layers


def project(workload: Workload, scan: da.Array, channels: int, in_parts: bool) -> tuple[int, int]:
    """Return the bytes that a run needs in any case, and the bytes that each worker adds."""
    chunk_bytes = int(math.prod(scan.chunksize)) * scan.itemsize
    graph = GRAPH_BYTES * (workload.part_windows if in_parts else workload.windows) + LIST_BYTES * scan.npartitions
    fills = min(workload.damage, 50_000_000) * (8 + 4 * channels)  # most are freed as chunks are written
    return BASE + graph + fills + max(6 * chunk_bytes - CACHE, 0), workload.window_bytes + 4 * chunk_bytes


def project_detection(scan: da.Array, *, infrared: bool) -> tuple[int, int]:
    """Return the bytes that detection needs in any case, and the bytes that each worker adds."""
    chunk_bytes = int(math.prod(scan.chunksize)) * scan.itemsize
    look = LOOK_BYTES * scan.shape[0] * scan.shape[1] // middle_factor(scan.shape) ** 2
    base = BASE + MODELS + look + LIST_BYTES * scan.npartitions + max(6 * chunk_bytes - CACHE, 0)
    return base, SEARCH + INFRARED_SEARCH * infrared + 4 * chunk_bytes
