"""What the tasks of one output chunk do: lay windows' results over the scan."""

from collections.abc import Sequence

import numpy as np

from scanmend.arrays import Pixels
from scanmend.graphs.steps import Fill, Job
from scanmend.rect import Rect


def paste_fills(chunk: Pixels, rect: Rect, colours: tuple[int, ...], fills: Sequence[Fill]) -> Pixels:
    result = chunk.copy()
    for fill in fills:
        ys, xs, values, _ = fill.within(rect)
        if len(colours) == result.shape[2]:
            result[ys, xs] = values
        else:
            result[ys[:, None], xs[:, None], list(colours)] = values
    return result


def blank_layer(name: str, rect: Rect, colours: tuple[int, ...], chunk: Pixels | None) -> Pixels:
    """An intermediate layer where no window reaches: all structure, and nothing else."""
    if chunk is not None:
        return chunk[..., list(colours)].astype(np.float32)
    if name == "segments":
        return np.zeros(rect.shape, np.int32)
    if name == "sources":
        return np.full((*rect.shape, 2), -1, np.int32)
    return np.zeros((*rect.shape, len(colours)), np.float32)


def paste_layer(name: str, rect: Rect, colours: tuple[int, ...], chunk: Pixels | None, jobs: Sequence[Job]) -> Pixels:
    """An intermediate layer in the scan's units. Where windows overlap, a damaged pixel shows its owner's."""
    result = blank_layer(name, rect, colours, chunk)
    layers = [_in_scan_units(name, job) for job in jobs]
    for job, layer in zip(jobs, layers, strict=True):
        both = job.rect & rect
        result[both.within(rect)] = layer[both.within(job.rect)]
    for job, layer in zip(jobs, layers, strict=True):
        ys, xs = job.delivery[:2]
        owned = Fill(ys + job.rect.top, xs + job.rect.left, layer[ys, xs]).within(rect)
        result[owned.ys, owned.xs] = owned.values
    return result


def energy_of(job: Job, length: int) -> Pixels:
    """In the scan's units, squared."""
    energy = job.window["energy"][:length] * job.scale.white * job.scale.white
    return np.pad(energy, (0, length - len(energy)))


def _in_scan_units(name: str, job: Job) -> Pixels:
    layer = job.window[name]
    if name == "sources":
        return np.where(layer >= 0, layer + np.array(job.rect[:2], np.int32), -1)
    return layer if name == "segments" else layer * np.float32(job.scale.white)
