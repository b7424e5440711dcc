"""The infrared detector, through `scanmend.detect`."""

import numpy as np
import pytest
from film import DIRT, SHAPE, WAVE, assert_finds, colour_film, drawn, film, infrared, over, smooth, specks
from pictures import disc
from scipy import ndimage

from scanmend import ScanWarning, detect

pytestmark = [
    pytest.mark.filterwarnings("error::scanmend.ScanWarning", "ignore:damage is sought without the large model"),
    pytest.mark.usefixtures("either_way"),
]
DUSTY = over(colour_film(), DIRT, 0.1)


@pytest.mark.parametrize("zoom", [1, 0.5, 1.3])
def test_infrared_of_any_size_finds_dust_in_a_busy_picture(zoom):
    picture = WAVE[: SHAPE[0], : SHAPE[1]]
    ghostly = infrared(0.7 * DIRT) * (picture[..., 0] / 255 + 0.02) ** 0.05
    assert_finds(detect(picture, infrared=ndimage.zoom(ghostly, zoom, order=1)), slack=11)


@pytest.mark.parametrize("size", [2, 6, 30])
@pytest.mark.parametrize("depth", [0.02, 0.08])
def test_mottle_is_not_damage_and_hides_none(size, depth):
    mottle = 1 + depth * smooth(size)
    assert not detect(colour_film(), infrared=infrared() * mottle).any()
    assert_finds(detect(DUSTY, infrared=infrared(0.85 * DIRT) * mottle), slack=14, recall=0.85)


def test_weak_shadows_count_where_the_picture_shows_something():
    unseen = disc(*SHAPE, 4, (0.5, 0.45))
    assert_finds(detect(DUSTY, infrared=infrared(0.06 * (DIRT | unseen), 0.003)), slack=8)


@pytest.mark.parametrize("shift", [(8, 0), (-5, 17)])
def test_a_second_pass_is_lined_up(shift):
    assert_finds(detect(DUSTY, infrared=ndimage.shift(infrared(0.8 * DIRT), shift, mode="nearest")), slack=8)


def test_a_stretched_second_pass_is_lined_up():
    dust = np.block([[specks(25, 3 * row + column) for column in range(2)] for row in range(4)])
    picture = over(np.tile(film(), (4, 2, 1)), dust, 0.1)
    shadows = 0.8 - 0.6 * ndimage.gaussian_filter(1.0 * dust, 1) + np.random.default_rng(0).normal(0, 0.004, dust.shape)
    stretched = ndimage.affine_transform(shadows, np.diag([0.988, 1]), mode="nearest")
    assert detect(picture, infrared=stretched).values[:-20][dust[:-20]].mean() > 0.98


def test_dense_dust_is_not_taken_for_the_picture():
    dust = specks(550)
    assert dust.mean() > 0.12
    assert_finds(detect(over(colour_film(), dust, 0.1), infrared=infrared(0.8 * dust)), dust, slack=9)


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("pitch", [40, 90])
def test_the_mount_the_sprocket_holes_and_the_films_edge_are_not_damage(inverted, pitch):
    y, x = np.mgrid[:300, :400]
    holes = (y < 12) | ((abs(y - 25 - pitch / 3) < pitch / 3) & (x % pitch < 0.42 * pitch))
    dust, mount = DIRT & (y > 110), np.where(y > 284, 0.01, 1)
    cut = ndimage.morphological_gradient(1.0 * holes, 2)
    picture = over(over(colour_film() * (0.9, 0.6, 0.4), dust, 0.02), holes, 1) * mount[..., None]
    shadows = infrared(0.7 * dust + 0.2 * cut - 0.13 * holes) * mount
    assert_finds(detect(1 - picture if inverted else picture, infrared=shadows), dust, slack=8)


def test_dust_in_a_blown_out_sky_is_found():
    sky = np.arange(300)[:, None] < 150
    picture = over(np.where(sky[..., None], 1, colour_film()), DIRT, 0.1)
    assert_finds(detect(picture, infrared=infrared(0.7 * DIRT) * np.where(sky, 1.06, 1)), slack=8)


def test_a_streak_in_one_dye_layer_is_found_though_it_casts_no_shadow():
    line = drawn(lambda pen: pen.line((0, 160, 400, 161), 255, 2))
    picture = colour_film() + 0.32 * ndimage.gaussian_filter(line, 0.5)[..., None] * (0, 0, 1)
    assert_finds(detect(picture, infrared=infrared()), line > 0, recall=0.8)


def test_sensitivity_only_adds_and_never_marks_clean_film():
    shadows = infrared(DIRT * np.linspace(0.03, 0.25, SHAPE[1]))
    low, middle, high = (detect(colour_film(), infrared=shadows, sensitivity=s).values for s in (0, 0.5, 1))
    assert middle[low].all() and high[middle].all() and low.sum() < high.sum() and high.mean() < 0.03


def test_a_shadow_is_marked_no_wider_than_its_dust():
    assert_finds(detect(DUSTY, infrared=ndimage.gaussian_filter(infrared(0.85 * DIRT), 0.7)), slack=3.5, recall=0.99)


@pytest.mark.parametrize("kind", ["silver", "inverted", "kodachrome", "lettering"])
def test_where_the_picture_shows_in_the_infrared_the_picture_is_used(kind):
    grey = WAVE[: SHAPE[0], : SHAPE[1], 0] / 255 + 0.02
    if kind == "lettering":
        grey = 0.9 - 0.8 * drawn(
            lambda pen: pen.text((9, 9), "The minutes of the meeting were read\n" * 9, 255, font_size=22)
        )
    shadow, picture = grey**0.4 if kind == "kodachrome" else grey, 1 - grey if kind == "inverted" else grey
    with pytest.warns(ScanWarning, match="picture itself shows"):
        assert np.array_equal(detect(picture, infrared=infrared() * shadow), detect(picture))


@pytest.mark.parametrize(
    ("useless", "cause"),
    [(np.zeros(SHAPE), "blank"), (np.ones(SHAPE), "blank"), (infrared() * np.exp(0.4 * smooth(1.5)), "too noisy")],
)
def test_useless_infrared_is_named_and_the_picture_is_used(useless, cause):
    with pytest.warns(ScanWarning, match=cause):
        assert_finds(detect(over(film(), DIRT, 0), infrared=useless))
