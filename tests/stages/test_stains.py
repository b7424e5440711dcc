"""Stains are lifted, and the picture beneath them stays."""

import dataclasses
import tracemalloc
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from pictures import damage, disc, error, landscape, page, small_tiles, stained, window_of
from scipy import ndimage

import scanmend
from scanmend import InputError, Pipeline, ScanWarning, stages


def sepia(height=200, width=240):
    grey = landscape(height, width).mean(axis=2, keepdims=True) / 255
    return np.uint8(250 * grey ** np.array([0.8, 1, 1.3]))


def photograph(height=200, width=240):
    """Draw a picture whose colours vary more slowly than its brightness, as those of real ones do."""
    colours = ndimage.gaussian_filter(landscape(height, width, seed=1).astype(float), (6, 6, 0))
    return np.uint8(np.clip(landscape(height, width).mean(axis=2, keepdims=True) * colours / 125, 0, 255))


def share_left(result, scan, truth, mask):
    return error(result, truth, mask) / error(scan, truth, mask)


@pytest.mark.parametrize("colour", [(0.15, 0.3, 0.6), (0.55, 0.3, 0.1), (0.1, 0.6, 0.35)], ids=["brown", "blue", "red"])
@pytest.mark.parametrize(("draw", "most"), [(page, 0.08), (sepia, 0.22), (photograph, 0.65)])
def test_a_stain_of_any_colour_is_lifted(draw, most, colour):
    truth = draw()
    scan, mask = stained(truth, colour=colour)
    result = scanmend.restore(scan, mask, "stain")
    assert share_left(result, scan, truth, mask) < most
    assert np.array_equal(result[~mask], scan[~mask])


def test_dark_and_faint_writing_stays_on_a_grey_page():
    truth = page()[..., :1]
    pencil = np.zeros(truth.shape[:2], bool)
    pencil[[89, 90, 111, 112], 95:145] = True
    truth[pencil] = truth[pencil] * 0.85
    scan, mask = stained(truth, colour=(0.5,))
    result = scanmend.restore(scan, mask, "stain")
    assert share_left(result, scan, truth, mask) < 0.08
    assert error(result, truth, mask & (truth[..., 0] < 100)) < 3
    assert abs(result[pencil].mean() - truth[pencil].mean()) < 3


def test_the_stroke_keeps_wide_and_faint_writing():
    truth = np.uint8(220 + np.random.default_rng(0).normal(0, 2, (200, 240, 1)))
    truth[95:104, 90:150] -= 50
    scan, mask = stained(truth, colour=(0.4,))
    usual = scanmend.get_pipeline("stain")
    lost, kept = (
        scanmend.restore(scan, mask, each) for each in (usual, usual.replace(stages.StainEstimate, stroke=13))
    )
    assert abs(kept[99, 100:140].mean() - 170) < 4 and lost[99, 100:140].mean() > 200


def test_a_stamp_of_another_colour_stays():
    truth = page()
    stamp = disc(200, 240, 16)
    truth[stamp] = truth[stamp] * [0.7, 0.9, 1]
    scan, mask = stained(truth, colour=(0.1, 0.2, 0.4))
    assert error(scanmend.restore(scan, mask, "stain"), truth, stamp) < 0.3 * error(page(), truth, stamp)


def test_an_illustration_on_a_page_is_not_bleached():
    truth = page(300, 360)
    truth[110:190, 30:110] = np.uint8(np.array([170, 165, 150]) + np.random.default_rng(0).normal(0, 2, (80, 80, 1)))
    truth[:, :14] = 20  # the scanner's lid, which is no stroke
    scan, small = stained(truth, 14, centre=(0.5, 0.2))
    scan, large = stained(scan, 70, centre=(0.5, 0.7))
    result = scanmend.restore(scan, small | large, "stain")
    assert share_left(result, scan, truth, small) < 0.5 and share_left(result, scan, truth, large) < 0.1


@pytest.mark.parametrize("channels", [1, 3])
def test_a_portrait_on_a_plain_mount_stays_though_it_lies_wholly_in_the_stain(channels):
    truth = np.uint8(205 + np.random.default_rng(0).normal(0, 2, (260, 260, channels)))
    portrait = disc(260, 260, 55)
    truth[portrait] = photograph(260, 260)[portrait, :channels]
    scan, mask = stained(truth, 95, colour=(0.15, 0.3, 0.6)[-channels:])
    assert share_left(scanmend.restore(scan, mask, "stain"), scan, truth, portrait) < 0.3


def test_the_scanners_lid_beyond_the_sheet_stays_dark():
    truth = page()
    scan, mask = stained(truth, centre=(0.2, 0.5))
    scan[:20] = 50
    assert abs(scanmend.restore(scan, mask, "stain")[:17].astype(int) - 50).max() <= 2


@pytest.mark.parametrize("draw", [page, sepia, photograph])
def test_a_mask_over_no_stain_changes_little(draw):
    truth = draw()
    mask = disc(200, 240, 60)
    assert error(scanmend.restore(truth, mask, "stain"), truth, mask) < 2.5


@pytest.mark.parametrize(
    ("dtype", "gain"), [(np.uint16, 257), (np.uint16, 16), (np.float32, 1 / 255), (np.float64, 1e4)]
)
def test_the_depth_does_not_matter(dtype, gain):
    scan, mask = stained(sepia())
    result = scanmend.restore((scan * float(gain)).astype(dtype), mask, "stain")
    assert result.dtype == dtype and error(result / gain, scanmend.restore(scan, mask, "stain"), mask) < 1


def test_a_lamp_under_a_stain_keeps_its_brightness():
    truth = np.float32(page() / 255)
    truth[98:102, 118:122] = 1000
    scan, mask = stained(truth)
    result = scanmend.restore(scan, mask, "stain")
    assert 700 < result[99, 119, 2] < 1300 and error(result, truth, mask & ~disc(200, 240, 20)) < 0.02


@pytest.mark.parametrize("channels", [1, 2, 3, 5])
@pytest.mark.parametrize("shape", [(1, 2), (2, 1), (2, 5), (1, 40), (40, 48)])
def test_tiny_flat_and_black_pictures_are_left_as_they_are(shape, channels):
    mask = np.zeros(shape, bool)
    mask[: shape[0] // 2 + 1, 0] = shape != (2, 1)
    mask[0, 0] = True
    for value in (np.uint8(90), np.uint8(0), np.float32(-7e5)):
        image = np.full((*shape, channels), value)
        assert np.array_equal(scanmend.restore(image, mask, "stain"), image)
    noise = np.random.default_rng(0).normal(size=(*shape, channels))
    assert np.isfinite(scanmend.restore(noise, mask, "stain")).all()


@pytest.mark.parametrize(("draw", "most"), [(page, 0.08), (sepia, 0.27)])
@pytest.mark.parametrize("shape", ["thick", "long"])
def test_a_stain_over_many_windows_has_no_seams_and_is_a_layer(draw, most, shape):
    truth = draw(420, 450)
    scan, mask = stained(truth, 170)
    if shape == "long":
        scan, mask = stained(truth, 6000, centre=(14.95, 0.5))
        scan[-80:] = truth[-80:]
        mask[-72:] = False
    layers = small_tiles("stain", 128).apply(scan, mask).compute()
    assert share_left(layers.restored.values, scan, truth, mask) < most
    assert error(scan / layers.stain.values, layers.restored.values, mask) < 0.7
    assert (layers.stain.values[~mask] == 1).all()
    steps = abs(np.diff(layers.restored.values - truth.astype(float), axis=1))
    inside = mask[:, 1:] & mask[:, :-1]
    border = np.arange(1, 450) % 128 == 0
    assert steps[inside & border].mean() < 1.4 * steps[inside & ~border].mean()


def test_one_answer_for_any_chunks_and_threads(tmp_path):
    scan, mask = stained(sepia(300, 320), 110)
    holes = damage(300, 320)
    expected = scanmend.restore(scan, holes, "fast", stains=mask)
    scanmend.save_scan(da.from_array(scan, (100, 149, 3)), tmp_path / "a.zarr")
    for lazy in (scanmend.open_scan(tmp_path / "a.zarr"), da.from_array(scan, (77, 319, 1))):
        result = scanmend.restore(lazy, holes, "fast", stains=da.from_array(mask, 90))
        assert np.array_equal(result.compute(num_workers=3), expected)


def test_stains_are_lifted_first_and_the_values_in_the_holes_have_no_effect():
    truth = sepia()
    scan, stains = stained(truth)
    holes = damage(200, 240) | disc(200, 240, 6)
    black, white = (
        scanmend.restore(np.where(holes[..., None], np.uint8(v), scan), holes, stains=stains) for v in (0, 255)
    )
    assert np.array_equal(black, white) and np.array_equal(black[~holes & ~stains], scan[~holes & ~stains])
    assert share_left(black, scan, truth, stains & ~holes) < 0.15
    assert share_left(black, scan, truth, stains & holes) < 0.6


def test_nan_in_a_stain_is_a_hole():
    scan, stains = stained(np.float32(page() / 255))
    scan[100, 120] = np.nan
    assert np.isfinite(scanmend.restore(scan, stains=stains)).all()
    assert np.isfinite(scanmend.restore(scan, stains, "stain")).all()


def test_an_excluded_caption_is_lifted_but_changes_nothing_else():
    scan, mask = stained(page())
    caption = disc(200, 240, 8)
    results = [
        scanmend.restore(np.where(caption[..., None], np.uint8(v), scan), mask, "stain", exclude=caption)
        for v in (40, 80)
    ]
    assert np.array_equal(results[0][~caption], results[1][~caption])
    assert 105 < results[1][100, 120, 2] < 125


def test_each_frame_of_a_stack_may_have_its_own_stains():
    frames = [stained(page(), 40, centre=centre) for centre in ((0.3, 0.3), (0.7, 0.7))]
    scan = xr.DataArray([each for each, _ in frames], dims=("time", "y", "x", "channel"))
    stains = xr.DataArray([mask for _, mask in frames], dims=("time", "y", "x"))
    layers = scanmend.get_pipeline("fast").apply(scan, None, stains=stains).compute()
    assert abs(layers.restored - page().astype(float)).mean() < 0.3
    assert layers.stain[0, 60, 72, 2] < 0.8 and layers.stain[1, 60, 72, 2] == 1


def test_only_a_stage_that_declares_it_gets_the_values_under_the_mask():
    seen = {}

    @dataclass(frozen=True, kw_only=True)
    class Spy(stages.Stage):
        reads_damage: bool = False

        def run(self, window):
            seen.setdefault(self.reads_damage, []).append(dict(window.layers))
            return {"restored": window["image"]}

    mask = disc(64, 64, 9)
    for junk in (10, 255):
        scanmend.restore(
            np.where(mask, np.uint8(junk), np.uint8(60)), mask, Pipeline(Spy(), Spy(reads_damage=True), Spy())
        )
    assert all("damaged" not in layers and np.ptp(layers["image"]) == 0 for layers in seen[False])
    assert seen[False][0]["image"][0, 0] == seen[False][2]["image"][0, 0]
    assert [round(60 * each["damaged"][32, 32, 0] / each["image"][0, 0, 0]) for each in seen[True]] == [10, 255]
    readers = {name for name in stages.__all__ if getattr(getattr(stages, name), "reads_damage", None) is True}
    assert readers == {"StainEstimate", "StainRemoval"}


def test_a_stage_of_ones_own_keeps_the_detail_of_a_thick_stain():
    class Doubled(stages.Stage):
        reads_damage = True

        def run(self, window):
            return {"restored": 2 * window["damaged"]}

    truth = np.float32(landscape(260, 260) / 255)
    mask = disc(260, 260, 100)
    result = scanmend.restore(np.where(mask[..., None], truth / 2, truth), mask, Pipeline(Doubled(), tile=64))
    assert error(result, truth, disc(260, 260, 80)) < 0.003


def test_a_pipeline_that_reads_the_damage_shares_no_window_with_one_that_does_not(tmp_path):
    scan, mask = stained(page())
    filling = scanmend.get_pipeline("fast")
    results = {
        tmp_path / f"{n}.png": each.apply(scan, mask).restored
        for n, each in enumerate((filling, small_tiles("stain", 512)))
    }
    scanmend.save_scans(results)
    assert all(np.array_equal(scanmend.open_scan(path), result) for path, result in results.items())


@pytest.mark.parametrize("draw", [page, sepia])
def test_the_stages_stay_within_the_memory_that_they_declare(draw):
    scan, mask = stained(np.float32(draw() / 255))
    for _ in range(2):  # the first run also compiles
        window = window_of(scan, mask, damaged=scan)
        peaks = []
        for stage in scanmend.get_pipeline("stain"):
            tracemalloc.start()
            window = dataclasses.replace(window, layers={**window.layers, **stage.run(window)})
            peak = tracemalloc.get_traced_memory()[1] + sum(layer.nbytes for layer in window.layers.values())
            tracemalloc.stop()
            peaks.append(peak / stage.peak_bytes(mask.size, mask.sum(), 3))
    assert max(peaks) <= 1


def test_bad_input_is_named():
    scan, mask = stained(page())
    with pytest.raises(InputError, match="the stain mask is 20x10 pixels"):
        scanmend.restore(scan, stains=np.ones((10, 20)))
    with pytest.raises(InputError, match="needs a mask"):
        scanmend.restore(scan)
    with pytest.raises(InputError, match="only in grey or RGB"):
        scanmend.restore(xr.DataArray(scan, dims=("y", "x", "channel"), attrs={"model": "lab"}), stains=mask)
    with pytest.warns(ScanWarning, match="uses no guide or donor"):
        assert np.array_equal(scanmend.restore(scan, mask, "stain", donor=page()), scanmend.restore(scan, stains=mask))
