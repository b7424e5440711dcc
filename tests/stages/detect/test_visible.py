"""The trained detector, through `scanmend.detect`."""

import subprocess
import sys
from itertools import pairwise

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from film import DIRT, SHAPE, WAVE, assert_finds, colour_film, drawn, film, over, smooth, specks
from pictures import disc, scene
from scipy import ndimage

from scanmend import InputError, Pipeline, detect, stages
from scanmend.graphs.detection import searches

pytestmark = pytest.mark.usefixtures("either_way")


@pytest.mark.parametrize("colour", [0, 1])
@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.uint16, 65535), (np.uint16, 4095), (np.float32, 1)])
def test_specks_and_hairs_are_found_at_any_depth(colour, dtype, white):
    assert_finds(detect((over(film(), DIRT, colour).clip(0, 1) * white).astype(dtype)))


@pytest.mark.parametrize("radius", [2, 4, 6])
@pytest.mark.parametrize(("ground", "colour"), [(0.65, 0.05), (0.25, 1)])
def test_a_lone_speck_on_a_plain_ground_is_found(radius, ground, colour):
    assert_finds(detect(over(film(ground), disc(*SHAPE, radius), colour)), disc(*SHAPE, radius))


def test_twisted_hairs_and_fine_specks_on_a_pale_sky_are_found():
    t = np.linspace(0, 1, 60)
    strands = [np.column_stack([80 + 70 * t, 60 + 9 * np.sin(5 * t) + turn * np.sin(22 * t)]) for turn in (-2, 2)]
    dirt = drawn(lambda pen: [pen.line(strand.ravel().tolist(), 255) for strand in strands])
    dirt[tuple(np.random.default_rng(0).integers((100, 10), (290, 390), (25, 2)).T)] = 0.6
    assert_finds(detect(over(film(0.88, 0.008) * (1, 0.96, 1), dirt, 0.2, blur=0.4)), dirt > 0, recall=0.85)


def test_grey_linear_and_negative_scans_work():
    dusty = over(film(), DIRT, 0.03).clip(0)
    lamp = dusty**2.2 * 0.5 + 5000 * disc(*SHAPE, 9, (0.5, 0.45))[..., None]
    for scan in (dusty[..., 0], dusty**2.2 * 0.3, (dusty * (0.9, 0.55, 0.4)) ** 2.2, dusty**2.2 / 1000):
        assert_finds(detect(scan))
    assert detect(lamp).values[DIRT].mean() > 0.9


def test_cracks_and_flakes_are_found():
    rng, steps = np.random.default_rng(2), np.arange(0, 400, 3)
    paths = [
        np.column_stack([steps, y + slope * steps + rng.normal(0, 1, 134).cumsum()])
        for y, slope in ((60, 0.2), (290, -0.6))
    ]
    cracks = drawn(lambda pen: [pen.line(path.ravel().tolist(), 255, 2) for path in paths]) > 0
    y, x = np.mgrid[:300, :400]
    flakes = 0.6 * smooth(1.5) + 0.5 * smooth(4, 1) + 2 - np.hypot(y - 230, x - 300) / 9 > 0
    assert_finds(detect(over(colour_film() * 0.7, cracks | flakes, (0.97, 0.94, 0.88))), cracks | flakes)


@pytest.mark.parametrize("turns", [0, 1])
@pytest.mark.parametrize("layers", [(1, 1, 1), (0, 0, 1.6)])
def test_a_faint_scratch_along_the_film_is_found(turns, layers):
    line = drawn(lambda pen: pen.line((200, 0, 202, 300), 255, 2))
    scratched = colour_film() + 0.2 * ndimage.gaussian_filter(line, 0.5)[..., None] * layers
    assert_finds(detect(np.rot90(scratched, turns)), np.rot90(line > 0, turns), recall=0.8)


@pytest.mark.parametrize("clean", [film(noise=0.05), film(noise=0), scene(*SHAPE), WAVE[:, 80:]], ids=range(4))
def test_a_clean_picture_gets_next_to_no_mask(clean):
    assert detect(clean).values.mean() < 0.001


def test_type_with_its_full_stops_is_kept():
    text = drawn(
        lambda pen: pen.text(
            (20, 20), "It is so.\nNo. 1: finis.\nRent . . . . . 4.25\nCoal . . . 17", 255, font_size=32
        )
    )
    assert detect(over(film(0.85), text, 0.1)).values[text > 0.5].mean() < 0.005


def test_a_catchlight_is_kept():
    face = film(0.65, 0.005) * (1, 0.82, 0.7)
    for x in (150, 250):
        face = over(face, drawn(lambda pen, x=x: pen.ellipse((x - 25, 138, x + 25, 160), 255)), 0.15, 1.5)
        face = over(face, drawn(lambda pen, x=x: pen.ellipse((x - 22, 142, x + 22, 160), 255)), 0.75)
        face = over(face, drawn(lambda pen, x=x: pen.circle((x, 150), 10, 255)), (0.2, 0.13, 0.1))
        face = over(face, drawn(lambda pen, x=x: pen.circle((x + 3, 147), 2, 255)), 1)
    assert not detect(face).any()


def test_a_scratch_beside_a_digit_does_not_take_it():
    scratch = drawn(lambda pen: pen.line((200, 0, 200, 300), 255, 2))
    stroke = drawn(lambda pen: [pen.text((x, 140), "1", 255, font_size=14) for x in range(139, 300, 30)])
    beside = np.roll(stroke, 202 - np.flatnonzero(stroke.max(axis=0)[190:] > 0.5)[0] - 190, axis=1) > 0.5
    picture = over(over(film(0.6, 0.008), beside, 0.15, 0.4), scratch, 1, 0.4)
    mask = detect(picture).values
    assert mask[scratch > 0].mean() > 0.9 and mask[:, 202:208][beside[:, 202:208]].mean() < 0.2


def test_specks_on_a_page_of_one_bit_go_and_its_type_stays():
    ink = drawn(lambda pen: pen.text((15, 10), "Mild rain, then sun.\nWind is light.\n" * 3, 255, font_size=40)) > 0.5
    dirt = np.zeros(SHAPE, bool)
    for y, x, side in np.random.default_rng(1).integers((4, 4, 1), (295, 395, 3), (120, 3)):
        dirt[y : y + side, x : x + side] = True
    dirt &= ndimage.distance_transform_edt(~ink) > 7
    mask = detect(~(ink | dirt)).values
    assert mask[dirt].mean() > 0.9 and mask[ink].mean() < 0.001


def test_the_notes_of_a_dusty_score_stay():
    rng, tops = np.random.default_rng(3), (40, 180)
    heads = [(x, top + 7 * int(rng.integers(9))) for top in tops for x in range(30, 390, 45)]

    def score(pen):
        for y in (top + 14 * line for top in tops for line in range(5)):
            pen.line((0, y, 400, y), 200)
        for x, y in heads:
            pen.ellipse((x - 9, y - 6, x + 9, y + 6), 255)
            pen.line((x + 8, y, x + 8, y - 45), 230, 2)

    ink = drawn(score)
    dirt = specks(40) & (ndimage.distance_transform_edt(ink == 0) > 9)
    mask = detect(over(over(film(0.75, 0.01), ink, 0.1), dirt, 0.1)).values
    assert mask[dirt].any() and not any(mask[y, x] for x, y in heads)


def test_sensitivity_only_ever_adds():
    picture = over(colour_film(), DIRT * np.linspace(0.05, 0.5, SHAPE[1]), 1)
    masks = [detect(picture, stages.VisibleDust(sensitivity=s)).values for s in (0, 0.25, 0.7, 0.85, 1)]
    assert all(low.sum() < high.sum() and high[low].all() for low, high in pairwise(masks))


def test_size_and_polarity_limit_what_is_marked():
    bright, wide = DIRT & (np.arange(400) < 150), DIRT & disc(*SHAPE, 12, (0.165, 0.83))
    picture = over(over(film(), bright, 1), DIRT & ~bright, 0)
    assert_finds(detect(picture, stages.VisibleDust(polarity="bright")), bright)
    assert_finds(detect(picture, stages.VisibleDust(polarity="dark")), DIRT & ~bright)
    assert_finds(detect(picture, stages.VisibleDust(size=10)), DIRT & ~wide)


def test_wide_damage_is_found_at_a_reduced_scale():
    picture = ndimage.zoom(over(film(), DIRT, 0)[:160, 180:].astype(np.float32), (6, 6, 1), order=1)
    truth = ndimage.zoom(DIRT[:160, 180:], 6, order=0)
    assert_finds(detect(picture, stages.VisibleDust(size=150)), truth, slack=24)


def test_what_is_protected_or_transparent_is_never_marked():
    picture, left = over(film(), DIRT, 0), np.broadcast_to(np.arange(400) < 201, SHAPE)
    mask = detect(picture, protect=left, grow=3).values
    assert not mask[left].any() and mask[DIRT & ~left].mean() > 0.93
    attrs = {"model": "rgb", "alpha_channel": 3, "kept_channels": [3]}
    cut = xr.DataArray(np.dstack([picture * ~left[..., None], ~left]), dims=("y", "x", "channel"), attrs=attrs)
    assert_finds(detect(cut), DIRT & ~left, recall=0.9)


def test_detection_is_lazy_and_the_same_for_any_chunks():
    picture, reads = np.tile((over(film(), DIRT, 1)[:100] * 250).astype(np.uint8), (1, 14, 1)), []
    chunked = da.from_array(picture, (77, 100, 2)).map_blocks(lambda block: reads.append(1) or block, meta=picture[:0])
    mask = detect(chunked)
    assert len(reads) < chunked.npartitions / 2 and np.array_equal(mask, detect(picture)) and mask.any()


@pytest.mark.parametrize("size", [32, 64])
def test_tiles_leave_no_seam(monkeypatch, size):
    picture, detector = over(colour_film(), DIRT, 1), stages.VisibleDust(size=size)
    whole = detect(picture, detector, grow=2).values
    monkeypatch.setattr(searches, "TILE", 128)
    assert np.sum(detect(picture, detector, grow=2).values != whole) < 0.01 * whole.sum()


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (1, 300), (40, 3, 3)])
@pytest.mark.parametrize("value", [0, 1, np.nan])
def test_tiny_and_flat_pictures(shape, value):
    assert not detect(np.full(shape, value), stages.VisibleDust(size=100)).any()


def test_it_needs_no_pytorch_and_reports_to_nobody():
    code = "import os, sys, numpy, scanmend; scanmend.detect(numpy.eye(9)).values"
    code += "; print('torch' in sys.modules, os.environ['ORT_DISABLE_TELEMETRY'])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False", "1"]


def test_wrong_use_is_named():
    for wrong, words in (
        (lambda: detect(film(), infrared=np.ones((300, 300))), "another shape"),
        (lambda: detect(film(), protect=np.ones((300, 300))), "protection mask is 300x300"),
        (lambda: detect(film(), stages.InfraredDust()), "needs infrared"),
        (lambda: detect(film(), stages.VisibleDust(model=__file__)), "cannot use the model"),
        (lambda: stages.VisibleDust(sensitivity=2), "from 0 to 1"),
        (lambda: Pipeline(stages.VisibleDust()), "scanmend.detect"),
    ):
        with pytest.raises(InputError, match=words):
            wrong()
