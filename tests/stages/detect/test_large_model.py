"""What only the look at the whole picture can do."""

import gc
import json
import re
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from film import DIRT, SHAPE, WAVE, assert_finds, colour_film, drawn, film, infrared, over, smooth
from pictures import disc
from scipy import ndimage

from scanmend import ScanWarning, detect, save_scan, stages
from scanmend.graphs.detection import searches

pytestmark = [pytest.mark.usefixtures("with_encoder"), pytest.mark.filterwarnings("error::scanmend.ScanWarning")]
PAPER = (0.96, 0.93, 0.86)
PRINT = (0.1 + 0.7 * colour_film().mean(axis=2, keepdims=True)) * (1, 0.88, 0.72)
Y, X = np.mgrid[:300, :400]
LOSS = np.hypot((Y - 150) / 42, (X - 250) / 55) + 0.08 * smooth(3) + 0.12 * smooth(9, 1) < 1


def crack(y, slope, seed, width=2):
    rng, steps = np.random.default_rng(seed), np.arange(0, 402, 3)
    path = np.column_stack([steps, y + slope * steps + rng.normal(0, 1, len(steps)).cumsum()])
    return drawn(lambda pen: pen.line(path.ravel().tolist(), 255, width)) > 0


def enlarged(picture, factor):
    large = ndimage.zoom(picture.astype(np.float32), (factor, factor, 1), order=1, grid_mode=True, mode="nearest")
    return large + np.random.default_rng(0).normal(0, 0.01, large.shape[:2])[..., None].astype(np.float32)


@pytest.mark.parametrize("factor", [1, 3, 7])
def test_cracks_are_found_from_end_to_end_at_any_resolution(factor):
    cracks = crack(40, 0.3, 1) | crack(290, -0.5, 2, 3)
    mask = detect(enlarged(over(PRINT, cracks, PAPER), factor)).values[factor // 2 :: factor, factor // 2 :: factor]
    assert mask[cracks].mean() > 0.95
    assert mask[ndimage.distance_transform_edt(~cracks) > 4].mean() < 0.001


def test_a_hairline_crack_in_a_large_scan_gets_a_narrow_mask():
    steps = np.arange(0, 2400, 12)
    path = np.column_stack([steps, 500 + 0.3 * steps + np.random.default_rng(0).normal(0, 4, len(steps)).cumsum()])
    line = drawn(lambda pen: pen.line(path.ravel().tolist(), 255, 4), (1800, 2400)) > 0
    mask = detect(over(enlarged(PRINT, 6), line, PAPER)).values
    assert mask[line].mean() > 0.97 and mask.sum() < 3 * line.sum()


@pytest.mark.parametrize("factor", [1, 4])
def test_a_wide_loss_is_named_and_left_while_a_crack_that_runs_into_it_is_mended(factor):
    line = crack(60, 0.35, 4)
    mask = detect(enlarged(over(PRINT, LOSS | line, PAPER), factor))
    with pytest.warns(ScanWarning, match="wide loss") as said:
        mask = mask.values[factor // 2 :: factor, factor // 2 :: factor]
    box = np.array(re.findall(r"\d+", str(said[0].message)), int) / factor
    assert len(said) == 1 and np.allclose(box, (X[LOSS].min(), Y[LOSS].min(), X[LOSS].max(), Y[LOSS].max()), atol=15)
    assert not mask[ndimage.binary_opening(LOSS, iterations=6)].any() and mask[line & (X < 170)].mean() > 0.9


def test_a_larger_size_asks_for_the_loss_to_be_filled():
    assert detect(over(PRINT, LOSS, PAPER), stages.VisibleDust(size=150)).values[LOSS].mean() > 0.95


def test_with_infrared_emulsion_that_is_scratched_off_is_found_but_a_highlight_stays():
    scratch = drawn(lambda pen: pen.line([(x, 90 + 0.2 * x + 12 * np.sin(x / 30)) for x in range(20, 220)], 255, 3)) > 0
    pinhole, highlight = disc(*SHAPE, 3, (0.8, 0.4)), disc(*SHAPE, 3, (0.8, 0.85))
    picture = over(over(colour_film(), DIRT, 0.1), scratch | pinhole | highlight, 0.98)
    mask = detect(picture, infrared=infrared(0.8 * DIRT - 0.05 * pinhole))
    assert_finds(mask, DIRT | scratch | pinhole)
    assert mask.values[pinhole].all()


def test_round_specks_in_rows_are_dust_on_a_colour_negative():
    dust = np.hypot(Y % 60 - 30, X % 50 - 25) <= 2 + (Y // 60 + X // 50) % 4
    negative = (0.35 + 0.03 * smooth(25)[..., None]) * (1, 0.66, 0.5) + 0.004 * smooth(0, 2)[..., None]
    assert_finds(detect(over(negative, dust, 0.06)), dust, recall=0.8)


def test_stars_stay():
    rng, light = np.random.default_rng(1), np.zeros(SHAPE)
    places = tuple(rng.integers(5, (295, 395), (170, 2)).T)
    light[places] = 5 * (1 + rng.pareto(1.2, 170))
    sky = 0.12 + 0.8 * -np.expm1(-ndimage.gaussian_filter(light, 1.2)) + rng.normal(0, 0.008, SHAPE)
    assert detect(sky).values[places].mean() < 0.05


@pytest.mark.parametrize(("turns", "depth"), [(0, 0.12), (1, -0.12)])
def test_a_faint_scratch_right_across_a_busy_frame_is_found(turns, depth):
    away = Y - 200 - 0.005 * X
    scratched = 0.15 + WAVE[:300, :400] / 380 + depth * np.exp(-(away**2) / 1.6)[..., None]
    assert np.rot90(detect(np.rot90(scratched, turns)).values, -turns)[abs(away) < 0.6].mean() > 0.8


def test_a_lazy_mask_keeps_nothing_of_its_frames():
    frames = xr.DataArray(np.stack([film(seed=seed) for seed in range(6)]), dims=("time", "y", "x", "channel")).chunk()
    detect(frames[0]).compute()
    tracemalloc.start()
    try:
        mask = detect(frames)
        mask.compute()
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 6 * 200_000  # a frame's samples take 1.4 MB, and the look at it 0.5 MB


@pytest.mark.parametrize("keeps_encoder", [True, False])
def test_a_resumed_run_records_the_models_that_made_its_mask_and_their_warning(command, monkeypatch, keeps_encoder):
    save_scan(np.uint8(255 * over(PRINT, LOSS | crack(60, 0.35, 4), PAPER).clip(0, 1)), "scan.tif")
    words = ["restore", "scan.tif", "--detect", "--record", "--pipeline", "fast", "-o", "out.zarr"]
    with monkeypatch.context() as patch:
        patch.setattr("scanmend.restoration.record.make_record", mock.Mock(side_effect=KeyboardInterrupt))
        assert command(*words)[0] == 130
    if not keeps_encoder:
        monkeypatch.setenv("SCANMEND_MODELS", "nowhere")
    with mock.patch.object(searches, "_find", wraps=searches._find) as find:
        assert command(*words)[0] == 0
    record = json.loads(Path("out.zarr.record.json").read_text())
    assert find.called != keeps_encoder
    assert ("decoder" in record["detector"]["models"]) == ("wide loss" in str(record["event"])) == keeps_encoder
