"""A second picture gives the true content if it shows the same scene, and texture if not."""

import gc

import dask.array as da
import numpy as np
import pytest
from pictures import damage, disc, error, landscape, reduced, small_tiles
from scipy import ndimage

from scanmend import ScanWarning, get_pipeline, restore
from scanmend.stages.reference import registration

WORLD = landscape(400, 440)
TRUTH, HOLE = WORLD[100:300, 100:340], disc(200, 240, 28)
SCAN = TRUTH * ~HOLE[..., None]


def photograph(shape, degrees=0, zoom=1):
    """Of the middle of the world."""
    cos, sin = np.cos(np.radians(degrees)) / zoom, np.sin(np.radians(degrees)) / zoom
    matrix = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    offset = np.array([203.3, 214.6, 0]) - matrix @ [shape[0] / 2, shape[1] / 2, 0]
    planes = (ndimage.affine_transform(WORLD[..., c] / 1, matrix[:2, :2], offset[:2], shape) for c in range(3))
    return np.dstack(list(planes)).clip(0, 255) / 255


@pytest.mark.parametrize("name", ["default", "fast"])
def test_a_shifted_donor_gives_the_very_pixels(name):
    mask = HOLE | damage(200, 240)
    assert np.array_equal(restore(TRUTH * ~mask[..., None], mask, name, donor=WORLD[37:, 81:400]), TRUTH)


@pytest.mark.parametrize(
    "make",
    [
        lambda: photograph((230, 250), 3, 1.04),
        lambda: (0.8 * photograph((200, 240), -2) ** 0.6 * [65535, 60000, 50000]).astype(np.uint16),
        lambda: photograph((420, 400), 90, 1.7),
        lambda: WORLD[140:262, 155:290],
        lambda: np.ma.masked_array(WORLD, np.broadcast_to(disc(400, 440, 40, (0.3, 0.3))[..., None], WORLD.shape)),
    ],
    ids=["turned and scaled", "exposed otherwise", "on its side and finer", "a detail", "partly hidden"],
)
def test_a_donor_of_the_same_scene_gives_the_true_content(make):
    assert error(restore(SCAN, HOLE, "fast", donor=make()), TRUTH, HOLE) < 2.5


def test_a_grey_or_a_coarse_donor_gives_what_it_has():
    luma, plain = [0.299, 0.587, 0.114], error(restore(SCAN, HOLE, "fast"), TRUTH, HOLE)
    assert error(restore(SCAN, HOLE, "fast", donor=WORLD @ luma) @ luma, TRUTH @ luma, HOLE) < 2
    assert error(restore(SCAN, HOLE, "fast", donor=reduced(TRUTH, 2)), TRUTH, HOLE) < 0.3 * plain


@pytest.mark.parametrize("slope", [0, 0.3])
def test_a_donor_of_a_plain_ground_is_taken_as_it_lies(slope):
    truth = np.where(disc(200, 240, 15), 220, 80 + slope * np.arange(240)).astype(np.uint8)
    assert error(restore(truth * ~HOLE, HOLE, "fast", donor=truth), truth, HOLE) < 1


def test_a_warped_donor_is_followed():
    y, x = np.mgrid[:200, :240]
    places = [y + 100 + 2.5 * np.sin(x / 60), x + 100 + 2.5 * np.cos(y / 50)]
    donor = np.dstack([ndimage.map_coordinates(WORLD[..., c], places) for c in range(3)])
    assert error(restore(SCAN, HOLE, "fast", donor=donor), TRUTH, HOLE) < 5


def test_what_has_moved_or_is_missing_in_the_donor_is_not_pasted():
    left, right = (disc(200, 240, 14, (0.5, x)) for x in (0.25, 0.75))
    donor = np.where(disc(200, 240, 34, (0.5, 0.75))[..., None], landscape(seed=1), TRUTH)
    for second in (donor, TRUTH[:, :140]):
        result = restore(TRUTH, left | right, "fast", donor=second)
        assert error(result, TRUTH, left) < 1 and error(result, restore(TRUTH, right, "fast"), right) < 1


@pytest.mark.parametrize(("radius", "tile"), [(40, 512), (120, 128)], ids=["thin", "thick"])
def test_another_scene_is_texture_to_copy(radius, tile):
    rng, hole = np.random.default_rng(0), disc(320, 320, radius)
    scan = np.full((320, 320, 3), (60, 60, 160), np.uint8)
    donor = np.full((700, 700, 3), (60, 60, 160), np.uint8)
    donor[:, 300:] = rng.normal(0, 12, (700, 400, 1)) + np.array([60, 160, 60])
    guide = reduced(np.where(hole[..., None], np.uint8([60, 160, 60]), scan), 8)
    result = restore(scan, hole, small_tiles(tile=tile), guide=guide, donor=donor)
    assert abs(ndimage.laplace(result.mean(2)))[disc(320, 320, radius / 2)].mean() > 15


def test_a_pipeline_that_cannot_use_a_donor_says_so():
    with pytest.warns(ScanWarning, match="the donor is not used"):
        result = restore(SCAN, HOLE, "fast", donor=landscape(seed=1))
    assert np.array_equal(result, restore(SCAN, HOLE, "fast"))


def test_layers_keep_the_scans_shape_and_name_no_source_in_the_donor():
    layers = get_pipeline("default").apply(SCAN, HOLE, donor=WORLD).compute()
    sources = layers.sources.values[HOLE]
    assert layers.texture.shape == TRUTH.shape and (sources < (200, 240)).all() and (sources == -1).mean() > 0.5


@pytest.mark.parametrize("name", ["default", "fast"])
def test_a_thick_hole_takes_a_donor_for_any_chunks_and_damage(name, monkeypatch):
    monkeypatch.setattr(registration, "OVERVIEW", 2**16)  # so that samples must refine the transform
    truth, hole, pipeline = WORLD[30:370, 40:400], disc(340, 360, 115), small_tiles(name, 128)
    donor = 0.7 * photograph((380, 400), 2)
    result = restore(truth * ~hole[..., None], hole, pipeline, donor=donor)
    assert error(result, truth, hole) < 3
    chunked = restore(da.from_array(truth, (90, 200, 3)), hole, pipeline, donor=da.from_array(donor, (150, 77, 2)))
    assert np.array_equal(chunked.compute(), result)


@pytest.mark.parametrize("role", ["donor", "guide"])
def test_a_scan_is_not_its_own_reference_and_a_copy_of_it_is_named(role):
    with pytest.warns(ScanWarning, match=f"is its own {role}"):
        assert np.array_equal(restore(SCAN, HOLE, "fast", **{role: SCAN}), restore(SCAN, HOLE, "fast"))
    with pytest.warns(ScanWarning, match="the fill repeats them"):
        restore(SCAN, HOLE, "fast", **{role: SCAN.copy()})


def test_a_planned_frame_keeps_no_overview_of_its_donor():
    def overviews():
        return sum(type(each) is registration.Overviews for each in gc.get_objects())

    before = overviews()
    gc.disable()  # as the command all but does
    try:
        planned = restore(da.from_array(SCAN), HOLE, donor=WORLD)
        assert overviews() == before and planned.shape == SCAN.shape
    finally:
        gc.enable()
