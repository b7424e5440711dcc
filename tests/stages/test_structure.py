"""Lines, screens and lamps: what the fill must carry across a hole, and what must not disturb it."""

import numpy as np
import pytest
from pictures import disc, error, scene
from scipy import ndimage

import scanmend
from scanmend import Pipeline, stages
from scanmend.stages.prepare.values import ValueScale

Y, X = np.mgrid[:200, :200]


def grain(strength, size=0.8, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=Y.shape), size)
    return strength * noise / noise.std()


def below(degrees):
    """How far each pixel lies below a line through the middle."""
    return (Y - 100) * np.cos(np.radians(degrees)) - (X - 100) * np.sin(np.radians(degrees))


@pytest.mark.parametrize("pipeline", ["default", "faithful", "fast"])
@pytest.mark.parametrize("degrees", [0, 7, 33])
def test_a_horizon_runs_straight_through_a_wide_hole(pipeline, degrees):
    land, mask = np.clip(below(degrees) + 0.5, 0, 1), disc(200, 200, 40, (0.45, 0.5))
    truth = 0.8 + grain(0.005) + land * (grain(0.04, seed=1) - 0.5)
    dark = ndimage.gaussian_filter(scanmend.restore(truth * ~mask, mask, pipeline), 1) < 0.55
    assert abs(dark.sum(axis=0) - (land > 0.5).sum(axis=0)).max() <= 3


@pytest.mark.parametrize("degrees", [0, 20])
def test_a_rail_runs_through_a_hole(degrees):
    rail, mask = np.clip(3.5 - abs(below(degrees)), 0, 1), disc(200, 200, 28)
    truth = 0.7 + grain(0.015) - 0.5 * rail
    result = scanmend.restore(truth * ~mask, mask)
    assert np.quantile(result[mask & (abs(below(degrees)) < 1.5)], 0.95) < 0.45
    assert result[mask & (abs(below(degrees)) > 8)].min() > 0.5


@pytest.mark.parametrize(("degrees", "period"), [(0, 6.1), (30, 3.7), (45, 9.4), (75, 14.2)])
def test_a_halftone_screen_goes_on_in_phase(degrees, period):
    dots = sum(np.cos(2 * np.pi * below(angle) / period) for angle in (degrees, degrees + 90))
    truth, mask = 0.5 + 0.35 * np.tanh(2 * dots + (Y - 100) / 150) + grain(0.015), disc(200, 200, 30)
    assert np.corrcoef(scanmend.restore(truth * ~mask, mask)[mask], truth[mask])[0, 1] > 0.93


@pytest.mark.parametrize(
    ("dtype", "unit", "lamp"), [(np.float32, 1, 1e4), (np.float64, 1e-6, -1e9), (np.uint16, 400, 160)]
)
def test_a_lamp_does_not_set_the_scale_of_its_window(dtype, unit, lamp):
    truth, mask = (unit * scene(128, 128, dtype=np.float32)).astype(dtype), disc(128, 128, 12)
    lit = truth.copy()
    lit[60:66, 20:26] = unit * lamp
    pipeline = Pipeline(stages.SteeredDiffusion(layer="image"))
    assert np.allclose(*(scanmend.restore(each, mask, pipeline)[mask] for each in (lit, truth)), atol=0.03 * unit)
    assert error(scanmend.restore(lit, mask), truth, mask) < 1.15 * error(scanmend.restore(truth, mask), truth, mask)


def test_damage_inside_a_lamp_is_filled_with_its_light():
    image, mask = 0.3 + grain(0.02), disc(200, 200, 3)
    image[disc(200, 200, 12)] = 5000
    assert np.allclose(scanmend.restore(image * ~mask, mask)[mask], 5000, rtol=0.1)


def test_compressed_values_come_back():
    pixels = np.random.default_rng(0).random((40, 40, 3))
    pixels[0, :9] = np.geomspace([2, -2, 1], [1e12, -1e3, 50], 9)
    scale = ValueScale.of(pixels, np.zeros((40, 40), bool))
    assert scale.white == 2 and abs(scale.to_stage(pixels)).max() < 10
    assert np.allclose(scale.from_stage(scale.to_stage(pixels)), pixels, rtol=1e-5)
