"""These helpers make scans and masks for the tests."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from scanmend import Pipeline, get_pipeline
from scanmend.stages import Window
from scanmend.stages.numerics.onion import fill_roughly


def scene(height=96, width=112, channels=3, dtype=np.uint8, seed=0):
    """Draw a picture with shading, a slanted edge, stripes and grain."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:height, :width]
    plane = 0.25 + 0.15 * np.sin(x / 40) + 0.35 * ((y + 0.4 * x) % 120 > 60) + 0.05 * np.sin(1.1 * x + 0.3 * y)
    values = plane[..., None] * np.linspace(1.1, 0.8, channels) + rng.normal(0, 0.01, (height, width, channels))
    values = np.clip(values, 0, 1)
    return (values if np.dtype(dtype).kind == "f" else np.rint(values * np.iinfo(dtype).max)).astype(dtype)


def landscape(height=200, width=240, seed=0):
    """Draw colours that vary at every scale and never repeat, so that only a reference can tell what a hole held."""
    rng = np.random.default_rng(seed)
    bands = (s * ndimage.gaussian_filter(rng.normal(size=(height, width, 3)), (s, s, 0.7)) for s in (1, 2.5, 6, 12))
    return np.clip(125 + 75 * sum(bands), 5, 250).astype(np.uint8)


def reduced(image, factor):
    height, width = (side // factor for side in image.shape[:2])
    return image.reshape(height, factor, width, factor, -1).mean(axis=(1, 3)).round().astype(image.dtype)


def periodic(height, width, period, channels, seed=0):
    """Repeat a tile of random 8-bit values, whose (y, x) size is `period`."""
    tile = np.random.default_rng(seed).integers(0, 256, (*period, channels), np.uint8)
    return tile[np.arange(height) % period[0]][:, np.arange(width) % period[1]]


def damage(height=96, width=112, seed=0):
    """Draw a mask with specks, a small hole, and a scratch from edge to edge."""
    y, x = np.mgrid[:height, :width]
    specks = ndimage.binary_dilation(np.random.default_rng(seed).random((height, width)) < 0.001, iterations=2)
    return specks | (abs(y - 0.2 * height - 0.5 * x * height / width) < 1.6) | disc(height, width, 7, (0.7, 0.3))


def disc(height, width, radius, centre=(0.5, 0.5)):
    y, x = np.mgrid[:height, :width]
    return np.hypot(y - centre[0] * height, x - centre[1] * width) < radius


def page(height=200, width=240, seed=0):
    """Draw tinted paper with grain, and lines of letters."""
    rng = np.random.default_rng(seed)
    sheet = Image.new("L", (width, height), 225)
    for top in range(4, height, 22):
        words = "".join(rng.choice(list("etaoinshrdlu   "), width // 5))
        ImageDraw.Draw(sheet).text((4, top), words, 30, ImageFont.load_default(15))
    return np.uint8(np.array(sheet)[..., None] * np.array([1, 0.97, 0.9]) + rng.normal(0, 2, (height, width, 1)))


def stained(image, radius=60, colour=(0.15, 0.3, 0.6), centre=(0.5, 0.5)):
    """Return a picture under a round water mark with a tide line, and a loose mask of that."""
    height, width = image.shape[:2]
    y, x = np.mgrid[:height, :width]
    depth = radius - np.hypot(y - centre[0] * height, x - centre[1] * width)
    density = ndimage.gaussian_filter((depth > 0) * (0.6 + 0.1 * np.sin(x / 17) + 0.5 / (1 + (depth / 4) ** 2)), 1)
    light = image * np.exp(-density[..., None] * colour)
    return (light if image.dtype.kind == "f" else np.rint(light)).astype(image.dtype), depth > -9


def window_of(image, hole, **layers):
    """Return the window that a first stage would see."""
    image = np.atleast_3d(image).astype(np.float32)
    fill_roughly(image, hole)
    return Window.of(hole, image=image, **layers)


def small_tiles(name="default", tile=64):
    """Return a named pipeline that cuts even a small scan into many windows."""
    return Pipeline(*get_pipeline(name).stages, tile=tile)


def error(result, truth, mask):
    """Return the root mean square error over the mask."""
    return float(np.sqrt(np.mean((result[mask].astype(float) - truth[mask]) ** 2)))
