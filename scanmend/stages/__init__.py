"""The stages that pipelines are declared from, and the base classes for your own."""

from scanmend.stages.blend.assembly import Assembly
from scanmend.stages.blend.poisson import PoissonBlend
from scanmend.stages.decompose.local_wiener import LocalWiener
from scanmend.stages.decompose.perona_malik import PeronaMalik
from scanmend.stages.geometry.ginzburg_landau import GinzburgLandau
from scanmend.stages.geometry.steered_diffusion import SteeredDiffusion
from scanmend.stages.segment.region_growing import RegionGrowing
from scanmend.stages.segment.region_merging import RegionMerging
from scanmend.stages.stage import Filler, Stage
from scanmend.stages.texture.patchmatch.stage import PatchMatch
from scanmend.stages.texture.pixelwise import LocalSynthesis
from scanmend.stages.window import Window

__all__ = [
    "Assembly",
    "Filler",
    "GinzburgLandau",
    "LocalSynthesis",
    "LocalWiener",
    "PatchMatch",
    "PeronaMalik",
    "PoissonBlend",
    "RegionGrowing",
    "RegionMerging",
    "Stage",
    "SteeredDiffusion",
    "Window",
]
