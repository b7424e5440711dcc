"""Damage that is cut into windows, or filled on a reduced scan first."""

import dask.array as da
import numpy as np
import pytest
from pictures import disc, error, scene, small_tiles
from scipy import ndimage

import scanmend
from scanmend.graphs.declare.named import NAMED
from scanmend.graphs.plan.damage_map import DamageMap
from scanmend.graphs.plan.planner import plan_windows

SIDE, TILE = 512, 128


def grainy_ramp():
    y, x = np.mgrid[:SIDE, :SIDE]
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(SIDE, SIDE)), 1.2)
    return (0.3 + (y + x) / 2500 + 0.1 * grain).astype(np.float32)


@pytest.mark.parametrize("name", ["default", "fast"])
@pytest.mark.parametrize("kind", ["hole", "scratch"])
def test_the_step_across_a_window_border_is_no_larger_than_elsewhere(name, kind):
    mask = disc(SIDE, SIDE, 170) if kind == "hole" else np.tile((np.arange(SIDE) % 64 // 12 == 2)[:, None], SIDE)
    steps = abs(np.diff(scanmend.restore(grainy_ramp(), mask, small_tiles(name, TILE)), axis=1))
    inside, border = mask[:, 1:] & mask[:, :-1], np.arange(1, SIDE) % TILE == 0
    assert steps[inside & border].mean() < 1.2 * steps[inside & ~border].mean()


@pytest.mark.parametrize("name", [name for name in NAMED if name != "stain"])
def test_every_pipeline_fills_a_thick_hole_from_its_own_coarse_fill(name):
    truth, mask = grainy_ramp()[:387, :401], disc(387, 401, 120)
    result = scanmend.restore(np.where(mask, np.nan, truth), mask, small_tiles(name, TILE))
    assert np.array_equal(result[~mask], truth[~mask]) and error(result, truth, mask) < 0.09
    fine = [abs(ndimage.laplace(image))[disc(387, 401, 60)].mean() for image in (result, truth)]
    assert fine[0] < 0.3 * fine[1] if name in ("fast", "faithful") else 0.7 < fine[0] / fine[1] < 1.4


@pytest.mark.parametrize("name", ["default", "fast"])
def test_the_fine_fill_follows_the_coarse_one(name):
    y, x = np.mgrid[:SIDE, :SIDE] / SIDE
    truth, mask = grainy_ramp() + 0.3 * (y - 0.5) * (x - 0.2), disc(SIDE, SIDE, 170)
    difference = scanmend.restore(truth, mask, small_tiles(name, TILE)) - truth
    assert abs(ndimage.gaussian_filter(difference, 12)).max() < (0.02 if name == "fast" else 0.1)
    if name == "fast":  # it draws nothing at random, so its coarse fill can be made again
        blocks = (SIDE // 4, 4, SIDE // 4, 4)
        coarse = scanmend.restore(truth.reshape(blocks).mean(axis=(1, 3)), mask.reshape(blocks).any(axis=(1, 3)), name)
        enlarged = ndimage.zoom(coarse, 4, order=1, mode="nearest", grid_mode=True)
        assert abs(ndimage.gaussian_filter((truth + difference - enlarged) * mask, 12)).max() < 0.02


def test_thick_holes_keep_the_promises(tmp_path):
    image, mask = scene(500, 450), disc(500, 450, 190, (0.2, 0.3))
    mask[300:304] = True
    scanmend.save_scan(da.from_array(image * ~mask[..., None], (100, 149, 3)), tmp_path / "a.zarr")
    expected = scanmend.restore(image, mask, small_tiles(tile=TILE))
    for scan in (scanmend.open_scan(tmp_path / "a.zarr"), da.from_array(image, (77, 449, 3))):
        assert np.array_equal(np.asarray(scanmend.restore(scan, mask, small_tiles(tile=TILE))), expected)


def test_windows_stay_small_whatever_the_hole():
    plans = plan_windows(
        DamageMap((32768, 32768), disc(1024, 1024, 400).astype(np.uint16) * 1024), tile=512, context=64
    )
    assert max(plan.rect.area for plan in plans) <= 1200**2
    assert sorted({plan.key.scale for plan in plans}) == [1, 4, 16, 64, 128]
