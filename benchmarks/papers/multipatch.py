"""The multi-patch paper's claims. As in the paper, each method sees and searches the whole picture."""

from dataclasses import dataclass

from papers.scoring import alone, gain, scores
from scanmend import stages

WHOLE = 512  # as a context and a reach, this covers a picture of the paper's size


@dataclass(frozen=True, kw_only=True)
class WholeCriminisi(stages.Criminisi):
    context = WHOLE


@dataclass(frozen=True, kw_only=True)
class WholeMultiPatch(stages.MultiPatch):
    context = WHOLE


def claims(found):
    methods = WholeMultiPatch(reach=WHOLE), WholeCriminisi(reach=WHOLE), stages.CurvatureDiffusion()
    for kind in ("holes", "blocks", "scratches"):
        ours, plain, cdd = (scores(alone(method), found[kind]) for method in methods)
        yield f"Multi-patch: 1.49 dB over Criminisi, on {kind}", gain(ours["psnr"] - plain["psnr"])
        yield f"Multi-patch: 3.85 dB over CDD, on {kind}", gain(ours["psnr"] - cdd["psnr"])
        speed = plain["seconds"].sum() / ours["seconds"].sum()
        yield f"Multi-patch: 2.76 times Criminisi's speed, on {kind}", f"{speed:.2f} times"
