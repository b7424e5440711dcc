"""Pipelines are built from these stages. `Stage`, `Filler` and `Detector` are the base classes for your own."""

from scanmend.stages.blend.assembly import Assembly
from scanmend.stages.blend.poisson import PoissonBlend
from scanmend.stages.decompose.local_wiener import LocalWiener
from scanmend.stages.decompose.perona_malik import PeronaMalik
from scanmend.stages.decompose.vese_osher import VeseOsher
from scanmend.stages.detect.detector import Detector, Tile
from scanmend.stages.detect.infrared.stage import InfraredDust
from scanmend.stages.detect.visible import VisibleDust
from scanmend.stages.geometry.coherence_transport import CoherenceTransport
from scanmend.stages.geometry.curvature_diffusion import CurvatureDiffusion
from scanmend.stages.geometry.ginzburg_landau import GinzburgLandau
from scanmend.stages.geometry.isophote_transport import IsophoteTransport
from scanmend.stages.geometry.steered_diffusion import SteeredDiffusion
from scanmend.stages.layer_type import LayerType
from scanmend.stages.segment.region_growing import RegionGrowing
from scanmend.stages.segment.region_merging import RegionMerging
from scanmend.stages.stage import Filler, Stage
from scanmend.stages.stain.background import Background
from scanmend.stages.stain.estimate import StainEstimate
from scanmend.stages.stain.removal import StainRemoval
from scanmend.stages.texture.bugeau.stage import Bugeau
from scanmend.stages.texture.greedy.criminisi import Criminisi
from scanmend.stages.texture.greedy.martinez import Martinez
from scanmend.stages.texture.greedy.multi_patch import MultiPatch
from scanmend.stages.texture.patchmatch.stage import PatchMatch
from scanmend.stages.texture.pixelwise import EfrosLeung, LocalSynthesis
from scanmend.stages.window import Window

__all__ = [
    "Assembly",
    "Background",
    "Bugeau",
    "CoherenceTransport",
    "Criminisi",
    "CurvatureDiffusion",
    "Detector",
    "EfrosLeung",
    "Filler",
    "GinzburgLandau",
    "InfraredDust",
    "IsophoteTransport",
    "LayerType",
    "LocalSynthesis",
    "LocalWiener",
    "Martinez",
    "MultiPatch",
    "PatchMatch",
    "PeronaMalik",
    "PoissonBlend",
    "RegionGrowing",
    "RegionMerging",
    "Stage",
    "StainEstimate",
    "StainRemoval",
    "SteeredDiffusion",
    "Tile",
    "VeseOsher",
    "VisibleDust",
    "Window",
]
