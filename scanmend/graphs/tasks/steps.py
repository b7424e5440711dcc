"""This module is the one description of a window's work: load it, run each stage on it, and finish it.

Each step is a function of the result of the step before. A lazy layer makes one Dask task of each step, saving calls
`run_branches` inside the task of a batch, and the editor calls `run_steps` in a thread of its own.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from scanmend.arrays import Floats, Ints, Pixels
from scanmend.errors import InputError
from scanmend.graphs.tasks.contract import PICTURES, checked_run
from scanmend.graphs.tasks.loading import WindowInputs, load, load_with_damage
from scanmend.graphs.tasks.state import WindowState, pixels_at
from scanmend.stages import Assembly, LayerType, Stage, StainRemoval
from scanmend.stages.layer_type import STANDARD
from scanmend.stages.prepare.damaged import factors_between
from scanmend.stages.prepare.fill import REGISTERED, Fill
from scanmend.stages.prepare.values import blended
from scanmend.stages.reference.following import FollowReferences
from scanmend.stages.texture.patchmatch.refinement import Enlargement, GuidedSplit, Refinement

K = TypeVar("K")


class WindowStep(NamedTuple):
    name: str  # of its task
    function: Callable[[Any], Any]
    identity: str = ""  # of its stage; after the same steps, two with one name and identity give the same result


def window_steps(stages: Sequence[Stage], *, refined: bool, has_references: bool) -> list[WindowStep]:
    """List the steps of a pipeline's ordinary windows, or of those that refine a coarse fill.

    The first step takes `WindowInputs`, the last returns a `Fill`, and a `WindowState` passes between them.
    """
    first = _loader(stages, refined=refined)
    stages = refining_stages(stages) if refined else stages
    if reads_damage(stages) and layer_types(stages).keys() & {"stain", "restored", "image"} == {"stain"}:
        stages = [*stages, StainRemoval()]  # other windows go on from this one's result
    result = _result_layer(layer_types(stages))
    giver = next((type(stage).__name__ for stage in reversed(stages) if result in stage.gives), None)
    if has_references:
        is_followed = any(stage.follows_guide for stage in stages)
        stages = [*stages, FollowReferences(layer=result, correct_to_guide=not is_followed)]
        result = "restored"
    types = layer_types(stages)
    return [
        WindowStep("window", first),
        *(
            WindowStep(type(stage).__name__, partial(run_stage, stage, types, stale_layers(stages[:number])))
            for number, stage in enumerate(stages)
        ),
        WindowStep("fill", partial(finish, result, giver)),
    ]


def _loader(stages: Sequence[Stage], *, refined: bool) -> Callable[[WindowInputs], WindowState]:
    if reads_damage(stages):
        return load_with_damage
    if not refined:
        return load
    with_sources = copies_detail(stages)
    with_coarse = not with_sources or any(stage.refines_coarse_fill for stage in stages)
    return partial(load, with_sources=with_sources, with_coarse=with_coarse)


def _result_layer(types: Mapping[str, LayerType]) -> str:
    """Name the layer that a window's fill is taken from. A pipeline without a result passes on its best guess."""
    filled = next((name for name in ("restored", "image") if name in types), None)
    return filled or ("structure" if types.get("structure") == STANDARD["structure"] else "image")


def run_steps(steps: Sequence[WindowStep], inputs: WindowInputs) -> Fill:
    """Run all steps of a window in this thread."""
    fill: Fill = run_branches({"fill": steps}, inputs)["fill"]
    return fill


def run_branches(branches: Mapping[K, Sequence[WindowStep]], inputs: WindowInputs) -> dict[K, Any]:
    """Run several lists of steps on one window, and return the result of each. The steps that they begin with run once.

    They run depth first, so a step's result is held only until the last branch from it has begun.
    """
    results: dict[K, Any] = {}
    pending: list[tuple[list[K], int, Any]] = [(keys, 0, inputs) for keys in _by_step(branches, branches, 0)]
    while pending:
        keys, depth, value = pending.pop()
        value = branches[keys[0]][depth].function(value)
        results.update((key, value) for key in keys if len(branches[key]) == depth + 1)
        pending += [(alike, depth + 1, value) for alike in _by_step(branches, keys, depth + 1)]
    return results


def _by_step(branches: Mapping[K, Sequence[WindowStep]], keys: Collection[K], depth: int) -> list[list[K]]:
    """Group those branches that have a step at this depth by that step."""
    groups: dict[tuple[str, str], list[K]] = {}
    for key in keys:
        if depth < len(branches[key]):
            step = branches[key][depth]
            groups.setdefault((step.name, step.identity), []).append(key)
    return list(groups.values())


def refining_stages(stages: Sequence[Stage]) -> list[Stage]:
    """Return the stages that bring a pipeline's coarse fill of a thick hole to the next finer scale."""
    if own := [stage for stage in stages if stage.refines_coarse_fill]:
        return own
    return [GuidedSplit(), Refinement(), Assembly()] if copies_detail(stages) else [Enlargement()]


def copies_detail(stages: Sequence[Stage]) -> bool:
    """Tell whether a pipeline's fill has grain, and says where each pixel came from, so that detail can be copied."""
    has_sources = any("sources" in stage.gives for stage in stages)
    return has_sources and any(stage.gives_grain for stage in stages) and not reads_damage(stages)


def reads_damage(stages: Sequence[Stage]) -> bool:
    """Tell whether a pipeline's result depends on the values under the mask."""
    return any(stage.reads_damage for stage in stages)


def layer_types(stages: Sequence[Stage]) -> dict[str, LayerType]:
    """Collect the type of each layer, which the first stage that gives the layer declares."""
    return {name: stage.layer_type(name) for stage in reversed(stages) for name in stage.gives}


def stale_layers(stages: Sequence[Stage]) -> frozenset[str]:
    """Name the layers that no longer describe the fill after these stages.

    A `misfit` is stale once a later stage changes a layer that its stage read or gave. The `sources` that came with it
    are stale too if that was the filled layer.
    """
    last = max((number for number, stage in enumerate(stages) if "misfit" in stage.gives), default=None)
    if last is None:  # any misfit is the user's own, which describes the layers that the first stage gets
        return frozenset({"misfit"} if any({*PICTURES} & {*stage.gives} for stage in stages) else ())
    giver = stages[last]
    changed = {layer for stage in stages[last + 1 :] for layer in stage.gives}
    if not changed & {*giver.needs, *giver.gives}:
        return frozenset()
    is_refilled = "sources" in giver.gives and "sources" not in changed and changed & {*giver.gives}
    return frozenset({"misfit", "sources"} if is_refilled else {"misfit"})


def run_stage(stage: Stage, types: Mapping[str, LayerType], stale: Collection[str], state: WindowState) -> WindowState:
    """Run a stage, and add the layers that it gave. It sees a `stale` layer only if it needs it."""
    window = state.window
    if not window.hole.any():  # on a reduced scan, damage can vanish
        return state
    current = {name: layer for name, layer in window.layers.items() if name not in stale or name in stage.needs}
    if state.hidden is not None and not stage.reads_damage:
        del current["damaged"]
    layers = checked_run(stage, types, dataclasses.replace(window, layers=current))
    return dataclasses.replace(state, window=dataclasses.replace(window, layers={**window.layers, **layers}))


def finish(layer: str, giver: str | None, state: WindowState) -> Fill:
    """Take the pixels that a window owns out of a layer, in the scan's dtype and coordinates."""
    ys, xs, original, opacity, final, palette = state.owned
    values = pixels_at(state.window[layer if len(ys) else "image"], ys, xs)
    if not np.isfinite(values).all():
        raise InputError(f"the pipeline left values that are not numbers in {layer!r}, which stage {giver} gave")
    if state.hidden is None:
        values = state.value_scale.from_stage(values)
    elif final:
        values = _corrected(values, state, state.hidden)
    else:
        return Fill(ys + state.rect.top, xs + state.rect.left, _factors(values, state))
    values = blended(values, original, opacity)
    if final and palette:
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        values = np.array(palette, values.dtype)[KDTree(palette).query(values)[1]]
    return Fill(ys + state.rect.top, xs + state.rect.left, values, None if final else _sources_in_scan(state))


def _factors(values: Floats, state: WindowState) -> Floats:
    """Return the factors by which the stages changed the owned pixels."""
    return factors_between(pixels_at(state.window["damaged"], *state.owned[:2]), values)


def _corrected(values: Floats, state: WindowState, hidden: Pixels) -> Pixels:
    """Convert corrected values to the scan's range. A hidden pixel is changed by the same factor as its guess was."""
    original = state.owned.original
    own = hidden & np.isfinite(original).all(axis=1)
    values[own] = state.value_scale.to_stage(original[own]) * _factors(values, state)[own]
    return state.value_scale.from_stage(values)


def _sources_in_scan(state: WindowState) -> Ints:
    ys, xs = state.owned[:2]
    sources: Ints = np.full((len(ys), 2), -1, np.int32)
    if "sources" in state.window:
        sources = state.in_scan(state.window["sources"][ys, xs])
    return sources if state.registered is None else np.where(state.registered[ys, xs, None], REGISTERED, sources)
