"""Projecting a run's peak memory from its plan."""

import math

import dask.array as da

from scanmend.graphs.plan.references import References
from scanmend.graphs.plan.scan_plan import Workload
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.borrowing import DONOR_BLOCKS
from scanmend.graphs.tasks.mosaic import SLOT
from scanmend.graphs.tasks.refined import MOST_BLOCKS

CACHE = 160 * 2**20  # which grows to hold the chunks under one window
BASE = 560 * 2**20  # the libraries, the compiler at work, and the cache of decoded chunks
GRAPH_BYTES = 20_000  # for the tasks of one window
LIST_BYTES = 2000  # for one chunk in the lists of files


def window_bytes(plan: WindowPlan, channels: int, references: References) -> int:
    """An upper estimate from the built-in stages."""
    copies = 2 if references.donor or len(references.copies) else 1  # of the window in its mosaic
    blocks = MOST_BLOCKS if plan.key.refined else DONOR_BLOCKS * bool(references.donor)
    each_pixel = (90 + 50 * channels) * (3 if references else 2) // 2
    return (copies * plan.rect.area + blocks * SLOT**2) * each_pixel + plan.damage * (500 + 60 * channels)


def project(workload: Workload, scan: da.Array, channels: int, in_parts: bool) -> tuple[int, int]:
    """Bytes needed whatever runs, and bytes more for each worker."""
    chunk_bytes = int(math.prod(scan.chunksize)) * scan.itemsize
    graph = GRAPH_BYTES * (workload.part_windows if in_parts else workload.windows) + LIST_BYTES * scan.npartitions
    fills = min(workload.damage, 50_000_000) * (8 + 4 * channels)  # most are freed as chunks are written
    return BASE + graph + fills + max(6 * chunk_bytes - CACHE, 0), workload.window_bytes + 4 * chunk_bytes
