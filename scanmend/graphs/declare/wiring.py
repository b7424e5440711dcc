"""This module checks that the stages of a pipeline fit together, and with the layers that a user brings."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

from scanmend.errors import InputError, unknown
from scanmend.stages.detect.detector import Detector
from scanmend.stages.layer_type import STANDARD, LayerType
from scanmend.stages.stage import Stage

PARTS = frozenset({"structure", "texture"})  # they add up to the image, so either one gives the other


def check_stages(stages: Sequence[Any]) -> None:
    """Refuse whatever is not a stage."""
    for number, stage in enumerate(stages, start=1):
        if isinstance(stage, type) and issubclass(stage, Stage):
            raise InputError(f"stage {number} is the class {stage.__name__}; write {stage.__name__}()")
        if isinstance(stage, Detector):
            raise InputError(f"stage {number}, {type(stage).__name__}, makes a mask; give it to scanmend.detect")
        if not isinstance(stage, Stage) or not dataclasses.is_dataclass(stage):
            raise InputError(f"stage {number} is a {type(stage).__name__}, not a Stage")
        if isinstance(stage.needs, str) or isinstance(stage.gives, str):
            raise InputError(
                f'stage {number}, {type(stage).__name__}, must have tuples for needs and gives, such as ("image",)'
            )


def check_restores(stages: Sequence[Stage]) -> None:
    """Refuse stages that cannot restore a scan from that scan alone."""
    stages_to_run(stages, ())
    _check_result(stages, "stage")


def stages_to_run(stages: Sequence[Stage], given: Collection[str]) -> list[Stage]:
    """Leave out the stages whose layers are all `given` by the user, and check that the others get what they need."""
    if not stages:
        raise InputError("the pipeline has no stages")
    there = {*given, *(PARTS if PARTS & {*given} else ())}
    unclaimed = set(given)  # each stands in for the first stage that gives it, unless that stage only changes it
    running = []
    for number, stage in enumerate(stages, start=1):
        made = {*stage.gives} - {*stage.needs}
        if not made & unclaimed:
            running.append((number, stage))
        elif not {*stage.gives} <= made & there:
            raise InputError(
                f"stage {number}, {type(stage).__name__}, would replace the given layer {min(made & unclaimed)!r}; "
                "leave that stage out"
            )
        unclaimed -= {*stage.gives}
    if not running:
        raise InputError("every layer of the pipeline is given, so no stage is left to run")
    _check_needs(running, "stage", sorted(there))
    if refining := [(number, stage) for number, stage in running if stage.refines_coarse_fill]:
        kind = "stage that refines a coarse fill"
        _check_needs(refining, kind, sorted(there) if any(stage.reads_damage for _, stage in running) else ())
        if any({"restored", "image"} & {*stage.gives} for _, stage in running):
            _check_result([stage for _, stage in refining], kind)
    return [stage for _, stage in running]


def type_of_given(name: Any, stages: Sequence[Stage]) -> LayerType:
    """Return the type of a layer that the user brings, as the first stage that names the layer declares it."""
    named = dict.fromkeys([*(layer for stage in stages for layer in stage.needs), *STANDARD, "texture", "misfit"])
    if name == "image":
        raise InputError("the layer 'image' is the scan itself, and cannot be given")
    if name not in named:
        raise unknown("layer", name, [layer for layer in named if layer != "image"])
    stage = next((stage for stage in stages if name in (*stage.needs, *stage.gives)), None)
    kind = stage.layer_type(name) if stage else STANDARD.get(name, LayerType())
    if kind.length is not None:
        raise InputError(f"the layer {name!r} is a series that is summed over the windows, and cannot be given")
    return kind


def _check_needs(stages: Sequence[tuple[int, Stage]], kind: str, given: Sequence[str] = ()) -> None:
    """Refuse numbered stages of which one needs a layer that none before it gives."""
    there = dict.fromkeys(["image", *given])
    for number, stage in stages:
        for layer in stage.needs:
            if layer not in there:
                raise InputError(
                    f"stage {number}, {type(stage).__name__}, needs the layer {layer!r}, which no earlier {kind} gives "
                    f"(there is: {', '.join(there)})"
                )
        there |= dict.fromkeys(stage.gives)


def _check_result(stages: Sequence[Stage], kind: str) -> None:
    if not any({"restored", "image"} & {*stage.gives} for stage in stages):
        raise InputError(
            f"no {kind} gives the layer 'restored' or fills 'image'; end with Assembly() or PoissonBlend()"
        )
