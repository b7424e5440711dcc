"""This module converts pipelines to and from plain data, for job files and records."""

import dataclasses
import inspect
import re
from typing import Any

from scanmend import stages
from scanmend.errors import InputError, unknown
from scanmend.graphs.declare.identity import identity
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.graphs.declare.wiring import check_restores

BUILT_IN: dict[str, type] = {
    name: kind
    for name in stages.__all__
    if issubclass(kind := getattr(stages, name), stages.Stage) and not inspect.isabstract(kind)
}


def describe(pipeline: Pipeline) -> dict[str, Any]:
    """List every stage with every parameter. A user's own stage also gets hashes of its files and its identity."""
    return {"tile": pipeline.tile, "stages": [_describe_stage(stage) for stage in pipeline.stages]}


def matches(recorded: dict[str, Any], present: dict[str, Any]) -> bool:
    """Tell whether two descriptions are of one pipeline. Version 0.1.0 did not record a user's stage's identity."""
    if not any("identity_sha256" in stage for stage in recorded["stages"]):
        earlier = [
            {key: value for key, value in stage.items() if key != "identity_sha256"} for stage in present["stages"]
        ]
        present = present | {"stages": earlier}
    return recorded == present


def build(described: list[Any], tile: int) -> Pipeline:
    """Make a pipeline of built-in stages, each given as its name, or as a table of `stage` and its parameters."""
    pipeline = Pipeline(*(_build_stage(number, entry) for number, entry in enumerate(described, start=1)), tile=tile)
    check_restores(pipeline.stages)
    return pipeline


def _describe_stage(stage: stages.Stage) -> dict[str, Any]:
    described = {"stage": type(stage).__name__, **plain(stage)}
    return described if type(stage) in BUILT_IN.values() else described | _hashes(stage)


def _hashes(stage: stages.Stage) -> dict[str, str]:
    return {"code_sha256": stage._own_code, "identity_sha256": identity(stage)}


def plain(value: Any) -> Any:
    """Convert a parameter, or a dataclass of them, to values that JSON can hold."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float) and not abs(value) < float("inf"):
        return repr(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _build_stage(number: int, entry: Any) -> Any:
    parameters = dict(entry) if isinstance(entry, dict) else {"stage": entry}
    name = parameters.pop("stage", None)
    if not isinstance(name, str):
        raise InputError(f'stage {number} must be a name, or a table such as {{ stage = "PatchMatch", grain = 0 }}')
    if name not in BUILT_IN:
        raise unknown("stage", name, BUILT_IN)
    known = [field.name for field in dataclasses.fields(BUILT_IN[name])]
    for key in parameters:
        if key not in known:
            raise unknown(f"{name} parameter", key, known)
    if not isinstance(parameters.get("layer", ""), str):
        raise InputError(f"{name}: layer must be a name, not {parameters['layer']!r}")
    return BUILT_IN[name](**{key: tuple(v) if isinstance(v, list) else v for key, v in parameters.items()})
