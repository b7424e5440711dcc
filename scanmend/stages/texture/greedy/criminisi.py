"""Criminisi's exemplar-based inpainting."""

from dataclasses import dataclass

from scanmend.arrays import Floats, Ints
from scanmend.stages.stage import odd, whole
from scanmend.stages.texture.greedy.loop import Options, fill_greedily
from scanmend.stages.texture.synthesis import Synthesis
from scanmend.stages.window import Window


@dataclass(frozen=True, kw_only=True)
class Criminisi(Synthesis):
    """Copy whole patches, first where confidence times isophote strength is highest (Criminisi et al., 2004)."""

    patch: int = odd(9)
    reach: int = whole(128)  # how far from a patch its source is sought

    def synthesise(self, values: Floats, window: Window) -> tuple[Floats, Ints]:
        return fill_greedily(values, window, Options(int(self.patch) // 2, int(self.reach)))
