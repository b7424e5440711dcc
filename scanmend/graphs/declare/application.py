"""A pipeline as it is applied to one picture: its lazy layers, and how much work they are."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import xarray as xr

from scanmend.arrays import Pixels
from scanmend.engine.sources import compute_array, compute_source, is_stored
from scanmend.graphs.construct.batches import Batches
from scanmend.graphs.construct.graph import build_graph
from scanmend.graphs.construct.memory import GRAPH_BYTES, project
from scanmend.graphs.construct.work import Work
from scanmend.graphs.declare.identity import identity
from scanmend.graphs.plan import inputs
from scanmend.graphs.plan.damage_map import DamageMap, LazyDamageMap, squares_of
from scanmend.stages.layer_type import LayerType


@dataclass(frozen=True, eq=False)
class Application:
    scan: Any  # as it was given
    given: inputs.Inputs
    damage: DamageMap | LazyDamageMap  # of the given mask
    work: Work  # whose mask is wider where damage lies deep in an excluded area

    @property
    def is_damaged(self) -> bool:
        """It reads the mask only as far as the first damage."""
        return any(square.damaged for square in squares_of(self.damage))

    @functools.cached_property
    def counts(self) -> dict[str, int]:
        """The attributes that `Pipeline.apply` describes. This reads whatever part of the mask is still unread."""
        workload, damaged = self.work.plan.workload(), sum(square.damaged for square in squares_of(self.damage))
        base, each = project(workload, self.given.scan, len(self.given.settings.colours), is_stored(self.work.arrays))
        return {"damaged_pixels": damaged, "windows": workload.windows, "base_bytes": base, "worker_bytes": each}

    @functools.cached_property
    def layers(self) -> xr.Dataset:
        """Without the counts."""
        return _labelled(self._arrays(), self.work.types, inputs.in_order(self.scan))

    def computed(self) -> Pixels:
        """The layer `restored`, as (y, x, channel). It needs no names, labels or other layers, which take time."""
        if self._is_widened():
            return compute_array(self._arrays()["restored"])
        return compute_source(Batches(self.work), self.given.scan)

    def _arrays(self) -> dict[str, da.Array]:
        arrays = build_graph(self.work, [identity(stage) for stage in self.work.stages])
        if self._is_widened():
            arrays["restored"] = da.where((self.given.mask != 0)[..., None], arrays["restored"], self.given.scan)
        return arrays

    def _is_widened(self) -> bool:
        return self.work.scan.arrays[1] is not self.given.mask


def totals(frames: Sequence[Application]) -> dict[str, int]:
    """The counts of a stack, from those of its frames."""
    sums = {name: sum(frame.counts[name] for frame in frames) for name in ("damaged_pixels", "windows")}
    graph = GRAPH_BYTES * (sums["windows"] - max(frame.counts["windows"] for frame in frames))
    most = {name: max(frame.counts[name] for frame in frames) for name in ("base_bytes", "worker_bytes")}
    return sums | most | {"base_bytes": most["base_bytes"] + graph}


def is_grey(scan: Any, channels: int) -> bool:
    """Whether the scan, as it was given, has no axis of channels."""
    return len(scan.shape) == 2 if hasattr(scan, "shape") else channels == 1


def _labelled(layers: dict[str, Any], types: dict[str, LayerType], scan: Any) -> xr.Dataset:
    """The layers under the scan's own dimensions and coordinates; `restored` has its attributes too."""
    like = scan if isinstance(scan, xr.DataArray) else None
    grey = is_grey(scan, int(layers["restored"].shape[2]))
    y, x, channel = (*like.dims, "channel")[:3] if like is not None else ("y", "x", "channel")
    variables: dict[str, xr.Variable] = {}
    for name, array in layers.items():
        kind = types.get(name, LayerType())
        if kind.length is not None:
            taken = any(each.sizes.get("iteration", kind.length) != kind.length for each in variables.values())
            variables[name] = xr.Variable(f"{name}_iteration" if taken else "iteration", array)
        elif kind.channels:
            variables[name] = xr.Variable((y, x, "axis" if kind.units == "position" else f"{name}_channel"), array)
        elif array.ndim == 2 or grey:
            variables[name] = xr.Variable((y, x), array if array.ndim == 2 else array[..., 0])
        else:  # layers have no alpha, so they may have fewer channels than the scan
            variables[name] = xr.Variable(
                (y, x, channel if array.shape == layers["restored"].shape else "colour"), array
            )
    if like is not None:
        variables["restored"].attrs, variables["restored"].encoding = dict(like.attrs), dict(like.encoding)
    return xr.Dataset(variables, coords=None if like is None else like.coords)
