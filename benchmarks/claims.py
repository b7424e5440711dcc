"""Try each claim of the five papers, and print what we get beside it.

python benchmarks/claims.py --cases FOLDER --sheet papers.png
"""

import argparse
import dataclasses
from pathlib import Path

import cases
import measures
import numpy as np
import quality
from scipy import ndimage

import scanmend
from scanmend import Pipeline, stages

PAPERS = ("grossauer", "bertalmio", "bugeau", "martinez", "multipatch", "criminisi")


def alone(stage):
    return Pipeline(dataclasses.replace(stage, layer="image"))


def means(pipeline, chosen):
    """Hole PSNR, LPIPS, detail and seconds over some cases."""
    scanmend.restore(chosen[0].truth[:96, :96], np.eye(96), pipeline)  # compiles
    rows = [quality.measure(lambda image, mask: scanmend.restore(image, mask, pipeline), case)[1] for case in chosen]
    lpips, psnr, detail, seconds = np.mean(rows, axis=0)
    return {"psnr": psnr, "lpips": lpips, "detail": detail, "seconds": seconds}


def versus(pipelines, chosen):
    figures = {name: means(pipeline, chosen) for name, pipeline in pipelines.items()}
    return "; ".join(f"{name} {f['psnr']:.2f} dB, LPIPS {f['lpips']:.4f}" for name, f in figures.items())


def foreign_texture():
    """Two regions of like texture and unlike brightness, with a hole across their border."""
    rng, right = np.random.default_rng(0), np.arange(128) >= 64
    image = 0.3 + 0.4 * right + rng.normal(0, 0.012, (96, 128))
    mask = np.hypot(*(np.mgrid[:96, :128] - np.array([48, 64])[:, None, None])) < 16
    whole, shares = scanmend.get_pipeline("grossauer").stages, []
    for pipeline in (Pipeline(*whole), Pipeline(*whole[:2], *whole[3:])):
        layers = pipeline.apply(image, mask).compute()
        shares.append(np.mean(right[layers.sources.values[mask, 1]] != (layers.structure.values[mask] > 0.5)))
    return f"{shares[0]:.1%} of pixels foreign with segments, {shares[1]:.1%} without"


def periodic_pattern():
    pattern = np.tile(np.random.default_rng(0).integers(0, 256, (8, 8), np.uint8), (12, 12))
    mask = np.pad(np.ones((24, 24), bool), 36)
    return f"{np.count_nonzero(scanmend.restore(pattern, mask, 'bugeau') != pattern)} of {mask.sum()} pixels wrong"


def energy(chosen):
    curves = np.array([scanmend.get_pipeline("bugeau").apply(case.truth, case.mask).energy.values for case in chosen])
    falls = np.count_nonzero(curves[:, -1] < curves[:, 0])
    return f"falls in {falls} of {len(chosen)} cases, to {np.mean(curves[:, -1] / curves[:, 0]):.0%} on average"


def grass():
    """Five rough textures, each beside a flat area of the same mean that all of the hole can reach."""
    noises = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(5, 128, 128)), (0, 1.5, 0.6))
    images = np.where(np.arange(128) < 88, 128 + 40 * noises / noises.std(), 128).clip(0, 255).astype(np.uint8)
    mask, figures = np.pad(np.ones((40, 40), bool), [(44, 44), (34, 54)]), []
    for kind in ("texture", "ssd"):
        pipeline = alone(stages.Bugeau(distance=kind, scales=1, weights=(1, 0, 0), reach=64))
        details = [measures.detail(image, scanmend.restore(image, mask, pipeline), mask) for image in images[..., None]]
        figures.append(f"detail {np.mean(details):.2f} by {kind}")
    return ", ".join(figures)


def claims(found):
    holes, blocks, scratches = (
        [case for case in found if case.kind == kind] for kind in ("holes", "blocks", "scratches")
    )
    yield "Grossauer: local sampling keeps foreign texture out", foreign_texture()
    halves = {"transport": alone(stages.IsophoteTransport(start="membrane")), "synthesis": alone(stages.EfrosLeung())}
    yield "Bertalmío: both layers beat either half", versus({"both": "bertalmio"} | halves, blocks)
    yield "Bugeau: a periodic pattern is recovered exactly", periodic_pattern()
    yield "Bugeau: the energy falls after the first iteration", energy(holes)
    yield "Bugeau: SSD flattens grass, the texture distance does not", grass()
    terms = {"three": None, "texture": (1, 0, 0), "diffusion": (0, 1, 0), "coherence": (0, 0, 1)}
    yield (
        "Bugeau: three terms beat each one",
        versus({k: alone(stages.Bugeau(weights=w)) for k, w in terms.items()}, holes),
    )
    gains = [means("martinez", [case])["psnr"] - means("criminisi", [case])["psnr"] for case in blocks]
    yield (
        "Martínez: 12 dB over Criminisi on lost blocks",
        f"{np.mean(gains):+.2f} dB on average, {max(gains):+.2f} at best",
    )
    ours, plain, cdd = (means(p, scratches) for p in ("multipatch", "criminisi", alone(stages.CurvatureDiffusion())))
    yield "Multi-patch: 1.49 dB over Criminisi", f"{ours['psnr'] - plain['psnr']:+.2f} dB"
    yield "Multi-patch: 3.85 dB over CDD", f"{ours['psnr'] - cdd['psnr']:+.2f} dB"
    yield "Multi-patch: 2.76 times Criminisi's speed", f"{plain['seconds'] / ours['seconds']:.2f} times"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", help="a folder with images/IMAGE.png and masks/IMAGE.KIND.png")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use only every Nth case of each kind")
    parser.add_argument("--sheet", type=Path, help="save all pipelines' fills side by side")
    args = parser.parse_args()
    found = cases.load(args.cases)
    found = [case for kind in cases.KINDS for case in [case for case in found if case.kind == kind][:: args.every]]
    print("| Claim | Ours |\n|---|---|")
    for claim, ours in claims(found):
        print(f"| {claim} | {ours} |", flush=True)
    if args.sheet:
        fills = {
            name: {c.name: scanmend.restore(c.damaged, c.mask, name) for c in found} for name in (*PAPERS, "default")
        }
        quality.save_sheet(args.sheet, found, fills)


if __name__ == "__main__":
    main()
