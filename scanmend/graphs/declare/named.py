"""This module has the named pipelines, and finds the one that a user asks for."""

import runpy
from pathlib import Path
from typing import TypeVar

from scanmend import stages
from scanmend.errors import InputError, first_line
from scanmend.graphs.declare.application import LIFTING
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.graphs.declare.wiring import check_restores

T = TypeVar("T")

# Each name with one line on what it is for.
NAMED: dict[str, tuple[str, Pipeline]] = {
    "default": (
        "The best-looking fill: edges continue, and grain and texture are kept.",
        Pipeline(
            stages.LocalWiener(),
            stages.SteeredDiffusion(),
            stages.RegionMerging(),
            stages.PatchMatch(),
            stages.PoissonBlend(anchor=0.005),
        ),
    ),
    "faithful": (
        "The best estimate of what was there, with no invented grain.",
        Pipeline(
            stages.LocalWiener(),
            stages.SteeredDiffusion(),
            stages.RegionMerging(),
            stages.PatchMatch(grain=0, matches=20, rounds=4, spacing=2, tries=12),
            stages.PoissonBlend(),
        ),
    ),
    "fast": (
        "Diffusion along edges alone, for dust in bulk.",
        Pipeline(stages.SteeredDiffusion(layer="image")),
    ),
    "stain": (
        "Lifts a stain and keeps the picture beneath it. It reads the values under the mask.",
        Pipeline(*LIFTING),
    ),
    "grossauer": (
        "Grossauer 2004: PDE geometry, and texture sampled within segments.",
        Pipeline(
            stages.PeronaMalik(),
            stages.GinzburgLandau(),
            stages.RegionGrowing(),
            stages.LocalSynthesis(),
            stages.Assembly(),
        ),
    ),
    "bertalmio": (
        "Bertalmío et al. 2003: a cartoon filled by transport, and its texture by Efros–Leung.",
        Pipeline(stages.VeseOsher(), stages.IsophoteTransport(), stages.EfrosLeung(), stages.Assembly()),
    ),
    "bugeau": (
        "Bugeau et al.: texture, diffusion and coherence in one energy.",
        Pipeline(stages.Bugeau(layer="image"), stages.PoissonBlend(layer="image", anchor=0)),
    ),
    "martinez": (
        "Martínez-Noriega et al. 2012: exponential priority, and a mix of coherent patches.",
        Pipeline(stages.Martinez(layer="image")),
    ),
    "multipatch": (
        "Applied Sciences 10, 4921: patch size and search region from a nonuniformity map.",
        Pipeline(stages.MultiPatch(layer="image")),
    ),
    "criminisi": (
        "Criminisi et al. 2004: the greedy copying of patches that the last two build on.",
        Pipeline(stages.Criminisi(layer="image")),
    ),
}


def get_pipeline(pipeline: str | Pipeline) -> Pipeline:
    """Look up a pipeline by its name.

    Parameters
    ----------
    pipeline : str or Pipeline
        "default" for the best-looking fill, "faithful" for the best estimate, "fast" for dust in bulk, or "stain" to
        lift a stain; a paper's method, "grossauer", "bertalmio", "bugeau", "martinez", "multipatch" or "criminisi"; or
        "FILE.py:NAME", which runs that file and takes its variable NAME. A `Pipeline` is returned as it is.

    Returns
    -------
    Pipeline
        Slices of it, and `Pipeline.replace`, are a good start for a pipeline of your own.

    Examples
    --------
    >>> import scanmend
    >>> [type(stage).__name__ for stage in scanmend.get_pipeline("default").stages]
    ['LocalWiener', 'SteeredDiffusion', 'RegionMerging', 'PatchMatch', 'PoissonBlend']
    """
    if isinstance(pipeline, Pipeline):
        return pipeline
    if isinstance(pipeline, str):
        if pipeline in NAMED:
            return NAMED[pipeline][1]
        file, _, name = pipeline.rpartition(":")
        if file.endswith(".py"):
            return _pipeline_from_file(Path(file), name)
    raise InputError(f"unknown pipeline {pipeline!r}; choose from {', '.join(NAMED)}, or give FILE.py:NAME")


def _pipeline_from_file(path: Path, name: str) -> Pipeline:
    pipeline = from_file(path, name, Pipeline)
    try:
        check_restores(pipeline.stages)
    except InputError as error:
        raise InputError(f"the pipeline {name} in {path} cannot restore a scan: {error}") from None
    return pipeline


def from_file(path: Path, name: str, wanted: type[T]) -> T:
    """Run a user's Python file, and take one of its variables, which must be of the wanted type."""
    try:
        variables = runpy.run_path(str(path), run_name=f"<{path.stem}>")
    except Exception as error:
        kind = "" if isinstance(error, OSError | InputError) else f"{type(error).__name__}: "
        raise InputError(f"cannot load the {wanted.__name__.lower()} file {path}: {kind}{first_line(error)}") from error
    found = {key: value for key, value in variables.items() if isinstance(value, wanted)}
    if name not in found:
        raise InputError(f"{path} has no {wanted.__name__} named {name!r} (it has: {', '.join(found) or 'none'})")
    return found[name]
