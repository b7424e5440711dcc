"""Martínez-Noriega, Roumy and Blanchard's exemplar-based inpainting."""

from dataclasses import dataclass

from scanmend.arrays import Floats, Ints
from scanmend.stages.stage import between, choice, odd, positive, whole
from scanmend.stages.texture.greedy.loop import Options, fill_greedily
from scanmend.stages.texture.synthesis import Synthesis
from scanmend.stages.window import Window


@dataclass(frozen=True, kw_only=True)
class Martinez(Synthesis):
    """Criminisi's loop with the priority C·exp(D/2σ²), the distance SSD × Hellinger, and a mix of K patches.

    The paper leaves K, σ and T open; the defaults were chosen on benchmark images.
    Only the `shortlist` nearest patches by SSD are ranked by the full distance.
    """

    patch: int = odd(9)
    reach: int = whole(128)  # how far from a patch its source is sought
    matches: int = whole(8, 1, 64)  # K
    sigma: float = positive(0.3)  # σ
    threshold: float = between(0.06, 0)  # T, the gradient from which a patch counts as structure
    distance: str = choice("ssd", "ssim")
    weights: str = choice("lle", "nlm")
    shortlist: int = whole(128, 2)

    def synthesise(self, values: Floats, window: Window) -> tuple[Floats, Ints]:
        options = Options(
            int(self.patch) // 2,
            int(self.reach),
            sigma=float(self.sigma),
            shortlist=int(max(self.shortlist, self.matches)),
            threshold=float(self.threshold),
            ssim=self.distance == "ssim",
            matches=int(self.matches),
            lle=self.weights == "lle",
        )
        return fill_greedily(values, window, options)
