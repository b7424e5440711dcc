"""Projecting a run's peak memory from its plan."""

from collections.abc import Sequence

from scanmend.graphs.guided import MOST_BLOCKS, SLOT
from scanmend.graphs.plan import Site

BASE = 560 * 2**20  # the libraries, the compiler at work, and the cache of decoded chunks


def project(sites: Sequence[Site], channels: int, chunk_bytes: int) -> tuple[int, int]:
    """Bytes needed whatever runs, and bytes more for each worker. Upper estimates from the built-in stages."""
    windows = (
        (site.rect.area + site.place.guided * MOST_BLOCKS * SLOT**2) * (90 + 50 * channels)
        + site.damage * (500 + 60 * channels)
        for site in sites
    )
    graph = 20_000 * len(sites)
    fills = min(sum(site.damage for site in sites), 50_000_000) * (
        8 + 4 * channels
    )  # most are freed as chunks are written
    return BASE + graph + fills, max(windows, default=0) + 4 * chunk_bytes
