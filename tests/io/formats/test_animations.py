"""An animation's frames are all read, once each and as they are shown, in one colour model."""

import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import zarr
from pictures import scene
from PIL import Image

from scanmend import InputError, open_scan, open_stack
from scanmend.io.formats import frames

pytestmark = pytest.mark.filterwarnings("ignore:.*the timing of its animation")
FILM = np.stack([np.array(Image.fromarray(scene(24, 32, seed=n)).quantize(32).convert("RGB")) for n in range(5)])
SOURCE, OVER = 0, 1
LEFT, CLEARED, PUT_BACK = 0, 1, 2


def animated(form, film, **options):
    if form == "JXL":
        return bytes(imagecodecs.jpegxl_encode(film, lossless=True, effort=1))
    first, *others = map(Image.fromarray, film)
    first.save(file := io.BytesIO(), form, save_all=True, append_images=others, lossless=True, speed=10, **options)
    return file.getvalue()


def opened(data):
    Path("a").write_bytes(data)
    return open_stack("a")


def apng(stored, claimed=None):
    """Write an RGBA animation of frames that are each (pixels, left, top, disposal, blend)."""
    first = stored[0][0]
    chunks = [b"IHDR" + struct.pack(">II5B", first.shape[1], first.shape[0], 8 * first.itemsize, 6, 0, 0, 0)]
    chunks.append(b"acTL" + struct.pack(">II", claimed or len(stored), 0))
    for number, (pixels, left, top, *ways) in enumerate(stored):
        size = pixels.shape[1::-1]
        data = zlib.compress(b"".join(b"\0" + row.astype(f">u{row.itemsize}").tobytes() for row in pixels))
        chunks.append(b"fcTL" + struct.pack(">5I2H2B", max(2 * number - 1, 0), *size, left, top, 1, 10, *ways))
        chunks.append(b"fdAT" + struct.pack(">I", 2 * number) + data if number else b"IDAT" + data)
    packed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in (*chunks, b"IEND"))
    return b"\x89PNG\r\n\x1a\n" + b"".join(packed)


@pytest.mark.parametrize("form", ["PNG", "GIF", "WEBP", "JXL", "AVIF"])
def test_each_frame_is_decoded_once_and_is_the_same_alone(form, monkeypatch):
    kept = []
    from_array = frames.from_array
    monkeypatch.setattr(frames, "from_array", lambda path, pixels: kept.append(pixels) or from_array(path, pixels))
    with pytest.warns(match="timing") as said:
        stack = opened(animated(form, FILM, quality=100, subsampling="4:4:4"))
    assert len(kept) == len(FILM) and len(said) == 1
    assert abs(stack.values[..., :3].astype(int) - FILM).max() <= 3 * (form == "AVIF")
    for page in (1, 4):
        assert np.array_equal(open_scan("a", page=page), stack[page - 1])


@pytest.mark.parametrize(
    ("form", "film"),
    [
        ("PNG", FILM[..., 0]),
        ("PNG", FILM[..., 0] > 110),
        ("PNG", FILM[..., :2]),
        ("PNG", FILM[..., 0] * np.uint16(251)),
        ("JXL", FILM[..., :1]),
    ],
)
def test_every_frame_has_the_colour_model_and_depth_of_the_first(form, film):
    stack = opened(animated(form, film))
    assert stack.dtype == film.dtype and np.array_equal(stack.squeeze(), film.squeeze())


def test_a_gif_is_grey_only_if_all_its_frames_are():
    grey = np.stack([np.roll(np.arange(256, dtype=np.uint8).reshape(16, 16), n) for n in range(3)])
    assert np.array_equal(opened(animated("GIF", grey, optimize=False)), grey[..., None])
    colours = FILM[0, :16, :16]
    stack = opened(animated("GIF", [grey[0], colours], optimize=False))
    assert np.array_equal(stack, [np.dstack([grey[0]] * 3), colours])


@pytest.mark.parametrize("scale", [np.uint8(1), np.uint16(257)])
def test_the_frames_of_a_png_are_blended_and_disposed_of(scale):
    def block(width, *colour):
        return np.tile(np.array(colour, np.uint8) * scale, (1, width, 1))

    stored = [
        (np.hstack([block(2, 200, 0, 0, 255), block(2, 0, 0, 0, 0)]), 0, 0, LEFT, SOURCE),
        (block(2, 0, 100, 0, 51), 1, 0, PUT_BACK, OVER),
        (block(1, 0, 0, 9, 9), 0, 0, CLEARED, SOURCE),
        (block(1, 5, 5, 5, 255), 3, 0, LEFT, OVER),
    ]
    red, clear = (200, 0, 0, 255), (0, 0, 0, 0)
    shown = [
        [red, red, clear, clear],
        [red, (160, 20, 0, 255), (0, 100, 0, 51), clear],
        [(0, 0, 9, 9), red, clear, clear],
        [clear, red, clear, (5, 5, 5, 255)],
    ]
    assert np.array_equal(opened(apng(stored))[:, 0], np.array(shown) * scale)


def test_a_default_image_is_a_page_before_the_frames():
    assert np.array_equal(opened(animated("PNG", FILM, default_image=True)), FILM)
    assert np.array_equal(opened(animated("PNG", FILM[:2], default_image=True)), FILM[:2])


@pytest.mark.parametrize("claimed", [1, 3])
def test_a_png_that_miscounts_its_frames_is_refused(claimed):
    with pytest.raises(InputError, match=f"claims {claimed} frames, but has 2"):
        opened(apng([(scene(4, 4, 4), 0, 0, LEFT, SOURCE)] * 2, claimed))


@pytest.mark.parametrize("form", ["PNG", "GIF", "WEBP", "JXL", "AVIF"])
def test_an_animation_that_is_cut_short_is_refused(form):
    data = animated(form, FILM)
    for size in np.linspace(len(data) // 4, len(data) - 30, 25).astype(int):
        with pytest.raises(InputError, match="cannot read a"):
            opened(data[:size])


def test_a_small_file_of_many_large_frames_is_refused():
    dot = np.zeros((1, 1, 4), np.uint8)
    data = apng([(np.zeros((1100, 1100, 4), np.uint8), 0, 0, LEFT, SOURCE), *[(dot, 0, 0, LEFT, SOURCE)] * 999])
    with pytest.raises(InputError, match="claims 1,000 frames of 1100x1100 pixels"):
        opened(data)


@pytest.mark.parametrize("form", ["PNG", "GIF", "WEBP", "JXL", "AVIF"])
def test_the_frames_count_together_towards_the_limit_of_a_block(form, monkeypatch):
    film = FILM.repeat(3, axis=1)
    monkeypatch.setattr("scanmend.io.metadata.picture.LARGEST_BLOCK", film.nbytes - 1)
    with pytest.raises(InputError, match="claims 5 frames of 32x72 pixels"):
        opened(animated(form, film))


def test_the_number_of_frames_has_a_limit():
    zarr.create_array("a.zarr", shape=(2**16 + 1, 8, 8), dtype="u1", dimension_names=("time", "y", "x"))
    with pytest.raises(InputError, match="more frames than the limit of 65,536"):
        open_stack("a.zarr")
    assert open_scan("a.zarr", page=2**16).shape == (8, 8, 1)
