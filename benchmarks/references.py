"""How close holes come to the truth with a guide or a donor that is made from it."""

import argparse

import cases
import numpy as np
from measures import detail, hole_psnr
from PIL import Image

import scanmend


def second_print(truth):
    """Make a donor that is turned by 2°, 3% larger, shifted and darker, with another gamma and its own noise."""
    image = Image.fromarray(truth).convert("RGBA")
    image = image.resize((round(1.03 * image.width), round(1.03 * image.height)), Image.BICUBIC)
    pixels = np.array(image.rotate(2, Image.BICUBIC, expand=True))
    noise = np.random.default_rng(0).normal(0, 2, (*pixels.shape[:2], 3))
    pixels[..., :3] = np.rint(220 * (pixels[..., :3] / 255) ** 1.2 + noise).clip(0, 255)
    return np.pad(pixels, [(17, 0), (29, 0), (0, 0)])


REFERENCES = {
    "None": lambda truth: {},
    "A guide: the truth reduced 8 times": lambda truth: {"guide": Image.fromarray(truth).reduce(8)},
    "A guide: the truth reduced 16 times": lambda truth: {"guide": Image.fromarray(truth).reduce(16)},
    "A donor: a simulated second print": lambda truth: {"donor": second_print(truth)},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pipelines", nargs="*", default=["default"])
    parser.add_argument("--cases", help="a folder with images/NAME.png and masks/NAME.holes.png")
    args = parser.parse_args()
    holes = [case for case in cases.load(args.cases) if case.kind == "holes"]
    print("| Pipeline | Reference | PSNR in dB | Detail |\n|---|---|---:|---:|")
    for pipeline in args.pipelines:
        for name, make in REFERENCES.items():
            scores = []
            for case in holes:
                result = scanmend.restore(case.damaged, case.mask, pipeline, **make(case.truth))
                scores.append([measure(case.truth, result, case.mask) for measure in (hole_psnr, detail)])
            print("| `{}` | {} | {:.2f} | {:.2f} |".format(pipeline, name, *np.mean(scores, axis=0)), flush=True)


if __name__ == "__main__":
    main()
