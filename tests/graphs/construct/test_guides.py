"""A rough picture says what belongs in a hole."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from pictures import disc, error, landscape, reduced, small_tiles
from PIL import Image
from scipy import ndimage

import scanmend
from scanmend import InputError, Pipeline, restore, stages

TRUTH, HOLE = landscape(128, 160), disc(128, 160, 30)
SCAN, GUIDE = TRUTH * ~HOLE[..., None], reduced(TRUTH, 8)


class Median(stages.Stage):
    def run(self, window):
        return {"restored": np.where(window.hole[..., None], np.median(window["image"], (0, 1)), window["image"])}


def coarse_error(result, truth=TRUTH, hole=HOLE):
    return error(*(ndimage.gaussian_filter(each.astype(float), (4, 4, 0)) for each in (result, truth)), hole)


@pytest.mark.parametrize("pipeline", ["default", "fast", "criminisi", Pipeline(Median())])
def test_any_pipeline_follows_a_guide(pipeline):
    plain, guided = (restore(SCAN, HOLE, pipeline, guide=guide) for guide in (None, GUIDE))
    assert coarse_error(guided) < 0.4 * coarse_error(plain) and np.array_equal(guided[~HOLE], TRUTH[~HOLE])


def test_the_texture_is_the_scans():
    core = ndimage.binary_erosion(HOLE)
    ours, true = (abs(ndimage.laplace(each.mean(2)))[core].mean() for each in (restore(SCAN, HOLE, guide=GUIDE), TRUTH))
    assert 0.7 < ours / true < 1.3


@pytest.mark.parametrize(
    "guide",
    [
        GUIDE.astype(np.uint16) * 257,
        GUIDE / 255,
        GUIDE.astype(np.float32),
        Image.fromarray(GUIDE).convert("RGBA"),
        xr.DataArray(GUIDE.transpose(2, 1, 0), dims=("channel", "x", "y")),
    ],
    ids=["16 bits", "float", "float to 255", "Pillow", "named axes"],
)
def test_the_form_of_a_guide_does_not_matter(guide):
    assert np.array_equal(restore(SCAN, HOLE, "fast", guide=guide), restore(SCAN, HOLE, "fast", guide=GUIDE))


def test_the_exposure_of_a_guide_hardly_matters():
    flatter = (GUIDE * 0.6 + 30).astype(np.uint8)
    assert coarse_error(restore(SCAN, HOLE, "fast", guide=flatter), restore(SCAN, HOLE, "fast", guide=GUIDE)) < 0.5


@pytest.mark.parametrize("size", [(20, 16), (23, 18)], ids=["an eighth", "rounded sides"])
def test_a_fill_is_nearer_the_truth_than_its_enlarged_guide(size):
    guide = Image.fromarray(TRUTH).resize(size, Image.BOX)
    pasted = np.where(HOLE[..., None], np.array(guide.resize((160, 128), Image.BICUBIC)), TRUTH)
    assert coarse_error(restore(SCAN, HOLE, "fast", guide=np.array(guide))) < coarse_error(pasted)


def test_a_guide_may_be_larger_than_the_scan():
    assert coarse_error(restore(SCAN, HOLE, "fast", guide=TRUTH.repeat(3, 0).repeat(3, 1))) < 0.5


def test_grey_guides_colour_and_colour_grey():
    def grey(image):
        return (image @ [0.299, 0.587, 0.114])[..., None]

    result = restore(SCAN, HOLE, "fast", guide=grey(GUIDE).astype(np.uint8))
    assert coarse_error(grey(result), grey(TRUTH)) < 2.5 and np.ptp(result[HOLE], axis=1).mean() > 5
    assert coarse_error(restore(grey(SCAN) / 255, HOLE, "fast", guide=GUIDE) * 255, grey(TRUTH)) < 2.5


@pytest.mark.parametrize("ground", [(0, 0, 0, 0), (255, 255, 255, 255)], ids=["transparent", "white"])
@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.uint16, 4095), (np.float32, 1)])
def test_paint_gives_a_colour_that_the_scan_lacks(ground, dtype, white):
    scan = (np.random.default_rng(0).uniform(0.35, 0.4, TRUTH.shape) * white).astype(dtype)
    guide = np.where(disc(32, 40, 8)[..., None], (230, 20, 20, 255), ground).astype(np.uint8)
    assert np.allclose(restore(scan, HOLE, "fast", guide=guide)[64, 80] / white, (0.9, 0.08, 0.08), atol=0.03)


@pytest.mark.parametrize("name", ["default", "fast"])
def test_a_window_whose_hole_the_guide_does_not_cover_is_filled_as_without_it(name):
    left = disc(128, 160, 12, (0.5, 0.2))
    hole = left | disc(128, 160, 12, (0.5, 0.8))
    left_half = np.ma.masked_array(GUIDE, np.indices(GUIDE.shape)[1] >= 10)
    plain, guided = (restore(SCAN, hole, small_tiles(name), guide=guide) for guide in (None, left_half))
    assert np.array_equal(guided[:, 80:], plain[:, 80:]) and error(guided, plain, left) > 10


def test_what_is_transparent_masked_or_nan_says_nothing():
    left = disc(128, 160, 12, (0.5, 0.2))
    hole, right = left | disc(128, 160, 12, (0.5, 0.8)), np.indices((16, 20))[1] >= 10
    plain, hidden = restore(SCAN, hole, "fast"), np.broadcast_to(right[..., None], GUIDE.shape)
    first, *others = (
        restore(SCAN, hole, "fast", guide=guide)
        for guide in (
            np.dstack([GUIDE, ~right * np.uint8(255)]),
            np.dstack([GUIDE * ~hidden, ~right * np.uint8(255)]),
            np.ma.masked_array(GUIDE, hidden),
            np.where(hidden, np.nan, GUIDE),
        )
    )
    # Holes in one window share an iterative solver, so a guide for one can change the rounding of the other.
    assert abs(first.astype(int) - plain)[:, 80:].max() <= 1 and error(first, plain, left) > 10
    assert all(np.array_equal(first, other) for other in others)
    assert np.array_equal(restore(SCAN, hole, guide=np.zeros((16, 20, 4), np.uint8)), restore(SCAN, hole))


@pytest.mark.parametrize(
    ("guide", "cause"),
    [
        (np.zeros((20, 20, 3)), "20x20 pixels .* 160x128, which is another aspect ratio.* 20x16"),
        (np.zeros((20, 16, 3)), "turned by a quarter"),
        (np.zeros((16, 20, 5)), "guide has 5 colour channels, but the image has 3"),
        (xr.DataArray(np.zeros((16, 20, 3)), attrs={"model": "lab"}), "guide is lab, but the image is rgb"),
        ("guide.png", "open a file with open_scan"),
    ],
)
def test_a_guide_that_does_not_fit_is_refused(guide, cause):
    with pytest.raises(InputError, match=cause):
        restore(xr.DataArray(SCAN, attrs={"model": "rgb"}), HOLE, guide=guide)


@pytest.mark.parametrize("name", ["default", "fast"])
def test_a_thick_hole_follows_its_guide_for_any_chunks_and_damage(name):
    truth, hole, pipeline = landscape(320, 352), disc(320, 352, 120), small_tiles(name, 128)
    result = restore(truth * ~hole[..., None], hole, pipeline, guide=(guide := reduced(truth, 8) // 2))
    assert coarse_error(result, truth, hole) < 4
    chunked = restore(da.from_array(truth, (90, 200, 3)), hole, pipeline, guide=da.from_array(guide, (7, 9, 1)))
    assert np.array_equal(chunked.compute(), result)


def test_a_guide_is_lazy_and_read_only_around_the_damage():
    read = []

    def block(values, block_id=None):
        read.append(block_id[:2])
        return values

    guide = da.full((2048, 2048), 200, np.uint8, chunks=512).map_blocks(block, meta=np.empty((0, 0), np.uint8))
    mask = np.pad(np.ones((40, 40), bool), (300, 3756))
    result = restore(da.full(mask.shape, 90, np.uint8, chunks=1024), mask, "fast", guide=guide)
    assert not read and result[320, 320].compute() > 190 and set(read) == {(0, 0)}


def test_a_stack_takes_one_guide_for_all_frames_or_one_for_each():
    film, guides = xr.DataArray([SCAN, SCAN], dims=("time", "y", "x", "channel")), np.stack([GUIDE, GUIDE[::-1]])
    each = [restore(SCAN, HOLE, "fast", guide=guide) for guide in guides]
    assert np.array_equal(restore(film, HOLE, "fast", guide=GUIDE), [each[0]] * 2)
    for form in (guides, xr.DataArray(guides, dims=film.dims)):
        assert np.array_equal(scanmend.get_pipeline("fast").apply(film, HOLE, guide=form).restored, each)
