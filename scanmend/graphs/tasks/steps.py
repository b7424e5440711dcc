"""This module is the one description of a window's work: load it, run each stage on it, and finish it.

Each step is a function of the result of the step before. A lazy layer makes one Dask task of each step, saving calls
`run_steps` inside the task of a batch, and the editor calls `run_steps` in a thread of its own.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scanmend.arrays import Ints, Pixels
from scanmend.errors import InputError
from scanmend.graphs.tasks.loading import WindowInputs, load
from scanmend.graphs.tasks.state import WindowState, pixels_at
from scanmend.stages import Assembly, LayerType, Stage, Window
from scanmend.stages.prepare.fill import REGISTERED, Fill
from scanmend.stages.prepare.values import blended
from scanmend.stages.reference.following import FollowReferences
from scanmend.stages.texture.patchmatch.refinement import Enlargement, GuidedSplit, Refinement


class WindowStep(NamedTuple):
    name: str  # of its task
    function: Callable[[Any], Any]


def window_steps(stages: Sequence[Stage], *, refined: bool, has_references: bool) -> list[WindowStep]:
    """List the steps of a pipeline's ordinary windows, or of those that refine a coarse fill.

    The first step takes `WindowInputs`, the last returns a `Fill`, and a `WindowState` passes between them.
    """
    first = partial(load)
    if refined:
        with_sources = copies_detail(stages)
        with_coarse = not with_sources or any(stage.refines_coarse_fill for stage in stages)
        first = partial(load, with_sources=with_sources, with_coarse=with_coarse)
        stages = refining_stages(stages)
    types = layer_types(stages)
    result = "restored" if "restored" in types else "image"
    if has_references:
        is_followed = any(stage.follows_guide for stage in stages)
        stages = [*stages, FollowReferences(layer=result, correct_to_guide=not is_followed)]
        result = "restored"
    return [
        WindowStep("window", first),
        *(WindowStep(type(stage).__name__, partial(run_stage, stage, types)) for stage in stages),
        WindowStep("fill", partial(finish, result)),
    ]


def run_steps(steps: Sequence[WindowStep], inputs: WindowInputs) -> Fill:
    """Run all steps of a window in this thread."""
    value: Any = inputs
    for step in steps:
        value = step.function(value)
    fill: Fill = value
    return fill


def refining_stages(stages: Sequence[Stage]) -> list[Stage]:
    """Return the stages that bring a pipeline's coarse fill of a thick hole to the next finer scale."""
    if own := [stage for stage in stages if stage.refines_coarse_fill]:
        return own
    return [GuidedSplit(), Refinement(), Assembly()] if copies_detail(stages) else [Enlargement()]


def copies_detail(stages: Sequence[Stage]) -> bool:
    """Tell whether a pipeline's fill has grain, and says where each pixel came from, so that detail can be copied."""
    return any(stage.gives_grain for stage in stages) and any("sources" in stage.gives for stage in stages)


def layer_types(stages: Sequence[Stage]) -> dict[str, LayerType]:
    """Collect the type of each layer, which the first stage that gives the layer declares."""
    return {name: stage.layer_type(name) for stage in reversed(stages) for name in stage.gives}


def run_stage(stage: Stage, types: Mapping[str, LayerType], state: WindowState) -> WindowState:
    """Run a stage, check that it kept its contract, and add the layers that it gave."""
    window = state.window
    if not window.hole.any():  # on a reduced scan, damage can vanish
        return state
    # Copies would cost as much as some stages do, so a stage that writes to a shared layer is caught afterwards.
    before = _row_through_hole(window)
    given = stage.run(window)
    name = type(stage).__name__
    if _row_through_hole(window) != before:
        raise InputError(f"stage {name} wrote to a layer of its window; it must change a copy")
    if missing := [layer for layer in stage.gives if layer not in (given or ())]:
        raise InputError(f"stage {name} did not return the layer {missing[0]!r} that it gives")
    layers = {
        layer: _conformed(name, layer, types.get(layer, LayerType()), given[layer], window) for layer in stage.gives
    }
    return dataclasses.replace(state, window=dataclasses.replace(window, layers={**window.layers, **layers}))


def finish(layer: str, state: WindowState) -> Fill:
    """Take the pixels that a window owns out of a layer, in the scan's dtype and coordinates."""
    ys, xs, original, opacity, final, palette = state.owned
    values = pixels_at(state.window[layer if len(ys) else "image"], ys, xs)
    if not np.isfinite(values).all():
        raise InputError(f"the pipeline left values that are not numbers in {layer!r}")
    values = blended(state.value_scale.from_stage(values), original, opacity)
    if final and palette:
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        values = np.array(palette, values.dtype)[KDTree(palette).query(values)[1]]
    return Fill(ys + state.rect.top, xs + state.rect.left, values, None if final else _sources_in_scan(state))


def _sources_in_scan(state: WindowState) -> Ints:
    ys, xs = state.owned[:2]
    sources: Ints = np.full((len(ys), 2), -1, np.int32)
    if "sources" in state.window:
        sources = state.in_scan(state.window["sources"][ys, xs])
    return sources if state.registered is None else np.where(state.registered[ys, xs, None], REGISTERED, sources)


def _row_through_hole(window: Window) -> list[bytes]:
    """Return one row of each of a window's arrays, which almost any write changes."""
    row = int(window.hole.argmax()) // window.hole.shape[1]
    return [array[row : row + 1].tobytes() for array in (*window.layers.values(), window.hole)]


def _conformed(stage: str, layer: str, kind: LayerType, array: Pixels, window: Window) -> Pixels:
    """Bring an array that a stage gave to its layer's dtype and shape."""
    array = np.asarray(array)
    if kind.length is not None:
        return array.astype(kind.dtype).ravel()
    plane = window.hole.shape
    shape = kind.shape(plane, window["image"].shape[2])
    if array.shape == plane and kind.channels is None:
        array = np.broadcast_to(array[..., None], shape).copy()
    if array.shape != shape:
        raise InputError(f"stage {stage} gave {layer!r} with shape {array.shape}, where {shape} is needed")
    return np.require(array, kind.dtype, ["C", "W"])
