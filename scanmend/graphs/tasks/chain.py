"""Which stages run on a window. The graph and the editor's preview both ask here."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from scanmend.stages import Assembly, PatchMatch, Stage
from scanmend.stages.layer_type import STANDARD, LayerType
from scanmend.stages.reference.following import Following
from scanmend.stages.texture.patchmatch.refinement import Enlargement, GuidedSplit, Refinement


class Chain(NamedTuple):
    stages: tuple[Stage, ...]
    types: Mapping[str, LayerType]
    result: str  # the layer that holds the fill
    textured: bool  # a coarse fill says where each pixel came from, and was meant to have grain


def chain_of(stages: Sequence[Stage], types: Mapping[str, LayerType], *, refined: bool, referenced: bool) -> Chain:
    """For a pipeline's ordinary windows, or for those that refine a coarser fill."""
    textured = any("sources" in stage.gives and getattr(stage, "grain", 1) for stage in stages)
    result = "restored" if refined or "restored" in types else "image"
    if refined:
        stages, types = (GuidedSplit(), Refinement(), Assembly()) if textured else (Enlargement(),), STANDARD
    if referenced:
        stages, result = (*stages, Following(layer=result, heeded=heeds(stages))), "restored"
    return Chain(tuple(stages), types, result, textured)


def heeds(stages: Sequence[Stage]) -> bool:
    """Whether the stages themselves follow a guide, and search the texture of a donor."""
    return any(isinstance(stage, PatchMatch) for stage in stages)
