"""The detectors, through `scanmend.detect`."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from pictures import disc, scene
from PIL import Image, ImageDraw
from scipy import ndimage

from scanmend import InputError, Pipeline, ScanWarning, detect, stages

SHAPE = (300, 400)
WAVE = np.array(Image.open(Path(__file__).parents[2] / "benchmarks" / "wave.jpg"))


def drawn(draw):
    sheet = Image.new("L", SHAPE[::-1])
    draw(ImageDraw.Draw(sheet))
    return np.array(sheet) / 255


def dirt(pen):
    for x, y, radius in ((50, 40, 2), (200, 60, 4), (330, 50, 8), (70, 250, 3)):
        pen.circle((x, y), radius, 255)
    pen.arc((240, 170, 350, 260), 20, 220, 255, 2)
    pen.line((140, 0, 150, 300), 255, 3)


DIRT = drawn(dirt) > 0


def film(level=0.5, noise=0.015, seed=0):
    shading = level + 0.08 * np.sin(np.arange(SHAPE[1]) / 60)[:, None]
    return shading + np.random.default_rng(seed).normal(0, noise, (*SHAPE, 3))


def over(picture, opacity, colour):
    return picture + opacity[..., None] * (np.asarray(colour) - picture)


def infrared(depth=0.0, mottle=0.02, seed=1):
    rng = np.random.default_rng(seed)
    blotches = sum(
        each / each.std() for size in (3, 20) for each in [ndimage.gaussian_filter(rng.normal(size=SHAPE), size)]
    )
    return (0.8 + mottle * blotches + rng.normal(0, 0.01, SHAPE)) * (1 - depth * DIRT)


def assert_finds(mask, truth=DIRT, slack=6):
    mask = np.asarray(mask)
    assert mask[truth].mean() > 0.97 and not mask[ndimage.distance_transform_edt(~truth) > slack].any()


@pytest.mark.parametrize("colour", [0, 1])
@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.uint16, 65535), (np.uint16, 4095), (np.float32, 1)])
def test_specks_hairs_and_scratches_are_found_at_any_depth(colour, dtype, white):
    assert_finds(detect((over(film(), DIRT, colour) * white).astype(dtype)))


def test_the_mask_takes_in_a_soft_halo():
    opacity = ndimage.gaussian_filter(disc(*SHAPE, 6).astype(float), 2.5)
    assert_finds(detect(over(film(noise=0.005), opacity, 0)), opacity > 0.04)


@pytest.mark.parametrize("clean", [film(noise=0.05), film(noise=0), scene(*SHAPE), WAVE[:, 80:]], ids=range(4))
def test_a_clean_picture_gets_next_to_no_mask(clean):
    assert detect(clean).values.mean() < 0.0005


def test_a_full_stop_a_catchlight_and_a_lamp_are_kept():
    text = drawn(lambda pen: pen.text((20, 20), "It is.\nNo. 1: finis.", 255, font_size=36))
    eye = over(film(0.7), disc(*SHAPE, 22), 0.12)
    glow = np.exp(-ndimage.distance_transform_edt(~disc(*SHAPE, 4)) / 9)
    assert not detect(over(film(0.85), text, 0.1)).any()
    assert not detect(over(eye, disc(*SHAPE, 3, (0.48, 0.49)), 1)).any()
    assert not detect(over(film(0.12), glow, 1)).any()
    assert not detect(over(film(0.12), disc(*SHAPE, 4), (1, 0.7, 0.2))).any()
    assert_finds(detect(over(film(0.12), disc(*SHAPE, 4), 1)), disc(*SHAPE, 4))


def test_an_outline_between_two_grounds_is_kept():
    line = drawn(lambda pen: pen.line((0, 150, 400, 150), 255, 3))
    assert_finds(detect(over(film(0.7), line, 0.1)), line > 0)
    assert not detect(over(film(0.7) - 0.15 * (np.arange(300) > 150)[:, None, None], line, 0.1)).any()


@pytest.mark.parametrize("turns", [0, 1])
def test_a_faint_scratch_across_the_picture_is_found_and_a_ruled_line_is_not(turns):
    line = drawn(lambda pen: pen.line((200, 0, 203, 300), 255))
    bands = 0.25 * np.tanh(4 * np.sin(np.arange(300) / 25))[:, None, None]
    scratched, ruled = (np.rot90(over(film(noise=0.01) + ground, 0.2 * line, 1), turns) for ground in (bands, 0.25))
    assert_finds(detect(scratched), np.rot90(line > 0, turns))
    assert not detect(ruled).any()


def test_sensitivity_size_and_polarity():
    faint, small, large = disc(*SHAPE, 4, (0.2, 0.2)), disc(*SHAPE, 3), disc(*SHAPE, 10, (0.8, 0.8))
    picture = over(over(film(noise=0.005) + 0.07 * faint[..., None], small, 1), large, 0)
    assert_finds(detect(picture), small | large)
    assert_finds(detect(picture, stages.VisibleDust(sensitivity=1)), faint | small | large)
    assert_finds(detect(picture, stages.VisibleDust(size=12)), small)
    assert_finds(detect(picture, stages.VisibleDust(polarity="dark")), large)


def test_detection_is_lazy_and_the_same_for_any_chunks():
    picture, reads = np.tile((over(film(), DIRT, 1) * 255).astype(np.uint8), (1, 14, 1)), []
    chunked = da.from_array(picture, (77, 100, 2)).map_blocks(lambda block: reads.append(1) or block, meta=picture[:0])
    mask = detect(chunked)
    assert len(reads) < chunked.npartitions / 2 and np.array_equal(mask, detect(picture))
    assert_finds(mask, np.tile(DIRT, (1, 14)))


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (1, 300), (40, 3, 3)])
def test_tiny_and_flat_pictures(shape):
    assert not detect(np.zeros(shape)).any() and not detect(np.ones(shape), infrared=np.ones(shape[:2])).any()


@pytest.mark.parametrize("zoom", [1, 0.5, 1.3])
def test_infrared_of_any_size_finds_dust_in_a_busy_picture(zoom):
    picture = WAVE[: SHAPE[0], : SHAPE[1]]
    ghostly = infrared(0.7) * (picture[..., 0] / 255 + 0.02) ** 0.05
    assert_finds(detect(picture, infrared=ndimage.zoom(ndimage.gaussian_filter(ghostly, 0.7), zoom, order=1)), slack=11)


@pytest.mark.parametrize("mottle", [0, 0.02, 0.05])
def test_mottled_but_clean_infrared_gives_no_mask_and_nor_does_the_mount(mottle):
    frame = np.pad(np.ones((SHAPE[0] - 40, SHAPE[1] - 40)), 20, constant_values=0.01)
    assert not detect(film() * frame[..., None], infrared=infrared(mottle=mottle) * frame).any()


@pytest.mark.parametrize("kind", ["silver", "inverted", "kodachrome", "lettering"])
def test_a_picture_that_shows_in_the_infrared_is_not_erased(kind):
    grey = WAVE[: SHAPE[0], : SHAPE[1], 0] / 255 + 0.02
    if kind == "lettering":
        grey = 0.9 - 0.8 * drawn(
            lambda pen: pen.text((9, 9), "The minutes of the meeting were read\n" * 9, 255, font_size=22)
        )
    shadow = grey**0.4 if kind == "kodachrome" else grey
    with pytest.warns(ScanWarning, match="picture itself shows"):
        assert not detect(1 - grey if kind == "inverted" else grey, infrared=infrared() * shadow).any()


def test_wrong_use_is_named():
    for wrong, words in (
        (lambda: detect(film(), infrared=np.ones((300, 300))), "another shape"),
        (lambda: detect(film(), stages.InfraredDust()), "needs infrared"),
        (lambda: stages.VisibleDust(sensitivity=2), "from 0 to 1"),
        (lambda: Pipeline(stages.VisibleDust()), "scanmend.detect"),
    ):
        with pytest.raises(InputError, match=words):
            wrong()
