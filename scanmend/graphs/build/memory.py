"""Projecting a run's peak memory from its plan."""

from collections.abc import Sequence

from scanmend.graphs.plan.references import References
from scanmend.graphs.plan.windows import WindowPlan
from scanmend.graphs.tasks.borrowing import DONOR_BLOCKS
from scanmend.graphs.tasks.mosaic import SLOT
from scanmend.graphs.tasks.refined import MOST_BLOCKS

CACHE = 160 * 2**20  # which grows to hold the chunks under one window
BASE = 560 * 2**20  # the libraries, the compiler at work, and the cache of decoded chunks


def project(plans: Sequence[WindowPlan], channels: int, chunk_bytes: int, references: References) -> tuple[int, int]:
    """Bytes needed whatever runs, and bytes more for each worker. Upper estimates from the built-in stages."""
    copies = 2 if references.donor or len(references.copies) else 1  # of the window in its mosaic
    blocks, each_pixel = DONOR_BLOCKS * bool(references.donor), (90 + 50 * channels) * (3 if references else 2) // 2
    windows = (
        (copies * plan.rect.area + (MOST_BLOCKS if plan.key.refined else blocks) * SLOT**2) * each_pixel
        + plan.damage * (500 + 60 * channels)
        for plan in plans
    )
    graph = 20_000 * len(plans)
    fills = min(sum(plan.damage for plan in plans), 50_000_000) * (
        8 + 4 * channels
    )  # most are freed as chunks are written
    return BASE + graph + fills + max(6 * chunk_bytes - CACHE, 0), max(windows, default=0) + 4 * chunk_bytes
