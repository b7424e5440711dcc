"""This module converts a scan's values to the page's sRGB.

Each pixel is converted alone, so a fill matches its surroundings.
"""

import functools
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from scipy import ndimage

from scanmend.arrays import Flags, Floats, Pixels, usual_white
from scanmend.editor.preview.pyramid import finite
from scanmend.engine.rasters import Raster
from scanmend.errors import first_line, warn
from scanmend.io.metadata.picture import COLOURS, Attrs, bits_of, blob, model_of
from scanmend.rect import Rect
from scanmend.stages.detect.tones import ToneCurve

GAMMA = 2.2  # by which a stop of exposure is applied to encoded values
BEHIND = 0.3  # the grey that shows through transparency
MOST_READ = 12  # squares of 1024 pixels along each side, in which the highest value of a dark scan is sought
GROUND_BLOCK = 8  # pixels; the ground is a median of the means of such blocks
GROUND_BLOCKS = 9
CONTRAST = 8  # by which a small difference from the ground is multiplied
ORANGE = 0.8  # the most blue that a colour negative has for its red
NO_SHORTCUTS = 0x100  # Little CMS's flag NOOPTIMIZE
YCBCR_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)
# From XYZ as shares of the D50 white, with Bradford's adaptation.
XYZ_TO_SRGB = np.array([[3.0217, -1.6169, -0.4048], [-0.9437, 1.9161, 0.0276], [0.0694, -0.229, 1.1596]], np.float32)


class Look(NamedTuple):
    """A look holds the controls that change the view alone."""

    exposure: float = 0  # in stops
    inverted: bool = False
    local_contrast: bool = False


class Display:
    """A display shows the pixels of one scan, going by its colour model, its profile and some samples of it."""

    def __init__(self, samples: list[Pixels], attrs: Attrs, scan: Raster | None = None) -> None:
        dtype = samples[0].dtype
        channels = samples[0].shape[2]
        self.samples = samples
        self.model = model_of(attrs, channels)
        self.colours = COLOURS[self.model]
        self.profile = blob(attrs, "icc")
        self.alpha = alpha if 0 < (alpha := attrs.get("alpha_channel", 0)) < channels else None
        self.opaque = 1 if dtype.kind == "f" else 2 ** (bits_of(attrs, dtype) - (dtype.kind == "i")) - 1
        self.black, self.white = 0.0, float(self.opaque)
        self.white_note = ""  # tells the user of a white that was guessed
        if self.model not in ("grey", "rgb", "cmyk"):
            self.profile = b""
        elif not self.profile and dtype.kind != "b" and dtype != np.uint8 and "bits" not in attrs:
            tones = ToneCurve(self.colours, False, None).fitted(samples, dtype)  # such as 12 bits in 16
            self.black, self.white = tones.black, tones.white
            if scan and dtype.kind != "f":
                self.white = self._white_of(scan)
            if self.white != self.opaque:
                self.white_note = f"The view shows {self.white:,.6g} as white, not {self.opaque:,}."
        try:
            self._srgb(np.zeros((1, 1, self.colours), np.float32))
        except (imagecodecs.CmsError, ValueError) as error:
            warn(f"the scan is shown without its colour profile, which cannot be used: {first_line(error)}")
            self.profile = b""

    def shown(self, pixels: Pixels, look: Look, ground: Floats | None = None) -> Pixels:
        """Convert (y, x, channel) values to 8-bit RGB. With a `ground`, show their difference from it, magnified."""
        if pixels.dtype == np.uint8 and (self.model, self.white, self.alpha) == ("rgb", 255, None):  # noqa: SIM102
            if look == Look() and not self.profile:
                return pixels[..., :3]
        rgb = self._rgb(pixels, look)
        if ground is not None:
            rgb = 0.5 + 0.5 * np.tanh(2 * CONTRAST * (rgb - ground))
        return np.asarray(np.rint(rgb.clip(0, 1) * 255), np.uint8)

    def ground(self, pixels: Pixels, look: Look) -> Floats | None:
        """Return the colour around each pixel of a tile, if the look asks for local contrast.

        It is a median, so that a speck has no part in it, and leaves no ghost once it is filled.
        """
        if not look.local_contrast:
            return None
        height, width = pixels.shape[:2]
        rgb = np.pad(self._rgb(pixels, look), [(0, -height % GROUND_BLOCK), (0, -width % GROUND_BLOCK), (0, 0)], "edge")
        means = rgb.reshape(len(rgb) // GROUND_BLOCK, GROUND_BLOCK, -1, GROUND_BLOCK, 3).mean(axis=(1, 3))
        medians = ndimage.median_filter(means, (GROUND_BLOCKS, GROUND_BLOCKS, 1), mode="nearest")
        planes = [
            ndimage.zoom(plane, GROUND_BLOCK, order=1, mode="nearest", grid_mode=True)[:height, :width]
            for plane in np.moveaxis(medians, 2, 0)
        ]
        return np.dstack(planes)

    def _rgb(self, pixels: Pixels, look: Look) -> Floats:
        values = self._shares(pixels)
        gain = np.float32(2 ** (look.exposure / GAMMA))
        if self.model in ("grey", "rgb") and not look.inverted:  # first, so that highlights above white come back
            rgb = self._srgb(values * gain)
        else:
            rgb = self._srgb(values)
            rgb = (1 - rgb / self._film_base if look.inverted else rgb) * gain
        if self.alpha is not None:
            rgb = BEHIND + (rgb - BEHIND) * (finite(pixels[..., self.alpha, None]) / self.opaque).clip(0, 1)
        return rgb

    def _white_of(self, scan: Raster) -> float:
        """Return a white that no value exceeds, since the samples may have missed the highlights of a dark scan."""
        whole = Rect.of(scan.shape)
        squares = [square & whole for _, square in whole.tiles(1024, 1024)]
        white = self.white
        for square in squares if len(squares) <= MOST_READ**2 else whole.samples(1024, MOST_READ):
            if white >= self.opaque:
                break
            white = max(white, usual_white(float(scan.read(square)[..., : self.colours].max()), scan.dtype))
        return min(white, self.opaque)

    @functools.cached_property
    def _film_base(self) -> Floats:
        """This is the colour of a negative where it is clearest. Dividing by it takes the orange cast away."""
        samples = [self._srgb(self._shares(sample)) for sample in self.samples]
        film = np.concatenate([rgb[~bare] for rgb, bare in zip(samples, _bare_light(samples), strict=True)])
        if not len(film) or _is_orange(film).mean() < 0.5:  # it is no colour negative
            film = np.concatenate([rgb.reshape(-1, 3) for rgb in samples])
        clearest = np.maximum(np.quantile(film, 0.99, axis=0), 0.02)
        return np.asarray(clearest / clearest.max(), np.float32)

    @functools.cached_property
    def _greys(self) -> Pixels:
        """This is an exact table of every grey.

        Little CMS's own shortcut is far off in the shadows of a linear scan.
        """
        return self._converted(np.arange(2**16, dtype=np.uint16).reshape(256, 256), "gray", NO_SHORTCUTS).reshape(-1, 3)

    def _converted(self, samples: Pixels, space: str, flags: int = 0) -> Pixels:
        spaces: dict[str, Any] = {"colorspace": space, "outcolorspace": "rgb", "planar": False, "outplanar": False}
        return np.asarray(imagecodecs.cms_transform(samples, self.profile, _srgb_profile(), flags=flags, **spaces))

    def _shares(self, pixels: Pixels) -> Floats:
        values = finite(pixels[..., : self.colours]).astype(np.float32)
        return (values - np.float32(self.black)) / np.float32(self.white - self.black)

    def _srgb(self, values: Floats) -> Floats:
        if self.profile:
            samples = np.ascontiguousarray(np.rint(values.clip(0, 1) * 65535), np.uint16)
            converted = self._greys[samples[..., 0]] if self.model == "grey" else self._converted(samples, self.model)
            return np.asarray(converted / np.float32(65535))
        if self.model == "cmyk":
            return np.asarray((1 - values[..., :3]) * (1 - values[..., 3:]))
        if self.model == "ycbcr":
            return _mixed(values - np.array([0, 128 / 255, 128 / 255], np.float32), YCBCR_TO_RGB)
        if self.model == "lab":
            return _from_lab(values)
        return values.repeat(3, axis=2) if self.model == "grey" else values


def _bare_light(samples: list[Floats]) -> list[Flags]:
    """Flag the sprocket holes and whatever else is brighter than the orange film, with their blurred edges."""
    greens = np.concatenate([rgb[_is_orange(rgb), 1] for rgb in samples])
    bright = np.quantile(greens, 0.9) if len(greens) else 0
    return [ndimage.maximum_filter(~_is_orange(rgb) & (rgb[..., 1] > bright), 9) for rgb in samples]


def _is_orange(rgb: Floats) -> Flags:
    return rgb[..., 2] < ORANGE * rgb[..., 0]


@functools.cache
def _srgb_profile() -> bytes:
    return bytes(imagecodecs.cms_profile("srgb"))


def _from_lab(values: Floats) -> Floats:
    y = (values[..., 0] * 100 + 16) / 116
    a, b = np.moveaxis(values[..., 1:] * 255 - 128, 2, 0)
    roots = np.stack([y + a / 500, y, y - b / 200], axis=2)
    linear = _mixed(np.where(roots > 6 / 29, roots**3, (roots - 4 / 29) * 108 / 841), XYZ_TO_SRGB).clip(0, 1)
    return np.asarray(np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear), np.float32)


def _mixed(values: Floats, matrix: Floats) -> Floats:
    """Multiply colours by a matrix. A matrix product is avoided, since its rounding depends on the array's shape."""
    return np.asarray(sum(values[..., c, None] * matrix[:, c] for c in range(3)))
