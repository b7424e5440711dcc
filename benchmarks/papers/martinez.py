"""Martínez-Noriega, Roumy and Blanchard's claim, and how much of the gain each of their three changes makes."""

import itertools
from dataclasses import dataclass

import numpy as np

from papers.scoring import alone, gain, scores
from scanmend import stages
from scanmend.stages.texture.greedy.loop import fill_greedily

# For each change, the options of the loop that undo it.
PARTS = {"priority": {"sigma": 0.0}, "distance": {"shortlist": 0}, "averaging": {"matches": 1}}


@dataclass(frozen=True, kw_only=True)
class Partly(stages.Martinez):
    """Criminisi's algorithm with some of the changes."""

    parts: tuple[str, ...] = ()

    def synthesise(self, values, window):
        undone = {key: value for part in PARTS if part not in self.parts for key, value in PARTS[part].items()}
        return fill_greedily(values, window, self._options()._replace(**undone))


def share(psnr, part):
    """Average what a part adds to each case over all orders of adding the parts, which is its Shapley value."""
    earlier = [frozenset(order[: order.index(part)]) for order in itertools.permutations(PARTS)]
    return np.mean([psnr[parts | {part}] - psnr[parts] for parts in earlier], axis=0)


def claims(found):
    subsets = [parts for count in range(len(PARTS) + 1) for parts in itertools.combinations(PARTS, count)]
    for kind in ("blocks", "holes"):
        psnr = {frozenset(parts): scores(alone(Partly(parts=parts)), found[kind])["psnr"] for parts in subsets}
        gains = psnr[frozenset(PARTS)] - psnr[frozenset()]
        yield f"Martínez: 12 dB over Criminisi, on {kind}", f"{gain(gains)}, {gains.max():+.2f} at best"
        yield f"Martínez: each part's share, on {kind}", "; ".join(f"{p} {gain(share(psnr, p))}" for p in PARTS)
