"""Draw the manual's pictures of detection, the wave and the five stages. Run it from the project's root.

`benchmarks/quality.py --sheet` draws the other two, with the commands that quality.md and papers.md give.
"""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

import scanmend
from scanmend.io.preview import overlaid, save_panels

HERE, SIDE, GAP = Path(__file__).parent, 260, 150


def detection():
    scan = scanmend.open_scan("examples/dusty.jpg").values
    mask = scanmend.detect(scan).values
    panels = [("scan", scan), ("detected", overlaid(scan, mask)), ("restored", scanmend.restore(scan, mask))]
    save_panels(HERE / "detect.jpg", panels)


def wave():
    scan = scanmend.open_scan("examples/wave.png").values
    mask = scanmend.open_mask("examples/wave.mask.png").values
    panels = [("before", scan), ("mask", overlaid(scan, mask)), ("after", scanmend.restore(scan, mask))]
    save_panels(HERE / "wave.jpg", panels)


def stages():
    """Each arrow is a stage, and each picture the layer that it gives. The hole is shown in red until it is filled."""
    scan = scanmend.restore(scanmend.open_scan("examples/wave.png"), scanmend.open_mask("examples/wave.mask.png"))
    scan = scan.values[120:250, 150:280]
    hole = np.hypot(*(np.indices(scan.shape[:2]) - 65)) < 17
    layers = scanmend.get_pipeline("default").apply(scan, hole).compute()
    structure, texture = layers.structure.values, 128 + 2 * layers.texture.values
    colours = np.random.default_rng(1).integers(60, (130, 220, 230), (int(layers.segments.max()) + 1, 3))

    def holed(values):
        return np.where(hole[..., None], (230, 30, 70), values)

    panels = {
        (0, 0): ("image", holed(scan)),
        (0, 1): ("structure", holed(structure)),
        (1, 1): ("texture", holed(texture)),
        (0, 2): ("structure, filled", structure),
        (0, 3): ("segments", colours[layers.segments.values]),
        (1, 3): ("texture, filled", texture),
        (1, 4): ("restored", layers.restored.values),
    }
    step, drop = SIDE + GAP, SIDE + 80
    sheet = Image.new("RGB", (5 * step - GAP, 2 * drop - 40), "white")
    pen = ImageDraw.Draw(sheet)
    for (row, column), (name, values) in panels.items():
        picture = Image.fromarray(values.clip(0, 255).astype(np.uint8)).resize((SIDE, SIDE))
        sheet.paste(picture, (column * step, row * drop + 30))
        pen.text((column * step, row * drop + 4), name, "black", font_size=20)

    def arrow(points, label=""):
        (u, v), (x, y) = points[-2:]
        along = np.sign([x - u, y - v])
        pen.line(points, "black", 3)
        pen.polygon([(x, y), *(tuple((x, y) - 14 * along + side * along[::-1]) for side in (7, -7))], "black")
        pen.multiline_text(((u + x) / 2, v - 10), label, "black", anchor="md", align="center", font_size=17)

    top, bottom = 30 + SIDE // 2, drop + 30 + SIDE // 2
    for column, label in enumerate(("1\nDecomposition", "2\nGeometry", "3\nSegmentation")):
        arrow([(column * step + SIDE + 4, top), ((column + 1) * step - 4, top)], label)
    arrow([(SIDE + GAP // 2, top), (SIDE + GAP // 2, bottom), (step - 4, bottom)])
    arrow([(step + SIDE + 4, bottom), (3 * step - 4, bottom)], "4\nTexture synthesis, guided by the segments")
    arrow([(3 * step + SIDE - 40, SIDE + 34), (3 * step + SIDE - 40, drop + 26)])
    arrow([(3 * step + SIDE + 4, bottom), (4 * step - 4, bottom)], "5\nBlending with\nthe structure")
    sheet.save(HERE / "stages.jpg", quality=88)


if __name__ == "__main__":
    detection()
    wave()
    stages()
