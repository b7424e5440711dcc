"""The operations on maps of log-odds, each against a naive reference."""

import numpy as np
import pytest
from film import drawn, film, over, smooth
from pictures import disc
from scipy import ndimage

from scanmend.rect import Rect
from scanmend.stages.detect import marks, overview
from scanmend.stages.detect.outlines import outlines
from scanmend.stages.detect.views import LARGEST_AREA, LONGEST_SIDE, View, cell_sums, resized

LOGITS = (3 * smooth(2) - 3).astype(np.float32)


@pytest.mark.parametrize("threshold", [-3, 0, 2.5])
def test_hysteresis_holds_at_every_threshold_at_once(threshold):
    expected = ndimage.binary_propagation(threshold < LOGITS, np.ones((3, 3)), threshold < LOGITS + np.float32(2))
    assert np.array_equal(marks.with_hysteresis(LOGITS, 2.0) > threshold, expected)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("sign", [1, -1])
def test_a_halo_takes_in_a_ring_but_not_a_stroke_beside_the_mark(turns, sign):
    row = 0.5 + sign * np.array([0, 0, 0, 0, -0.06, 0.4, 0.4, -0.35, 0, 0, 0, 0])  # ring, scratch and stroke
    grey = np.rot90(np.tile(row, (12, 1)), turns).astype(np.float32, order="C")
    logits = np.where(sign * (grey - 0.5) > 0.2, np.float32(3), np.float32(-9))
    widened = marks.with_halo(logits, grey, np.ones_like(grey), 1, -4.0)
    assert np.flatnonzero(np.rot90(widened, -turns)[6] > 0).tolist() == [3, 4, 5, 6]


def test_a_line_is_a_crack_on_one_ground_and_an_outline_between_two():
    height = 150 + 30 * np.sin(np.arange(400) / 70) + np.random.default_rng(0).normal(0, 0.35, 400).cumsum()
    line = drawn(lambda pen: pen.line(list(enumerate(height)), 255, 2))
    for step in (0, 0.15):
        picture = over(film(0.7) - step * (np.arange(300)[:, None] > height)[..., None], line, 0.1)
        assert outlines(line > 0, picture.mean(axis=2)).any() == (step > 0)


def test_a_wide_mark_is_told_from_the_line_that_it_touches():
    wide, small, line = disc(200, 200, 30), disc(200, 200, 12, (0.15, 0.15)), np.zeros((200, 200), bool)
    line[98:102] = True
    found = marks.wider_than(wide | small | line, 40)
    assert found[wide].all() and not found[small].any() and not found[:, :60].any()
    assert not marks.wider_than(wide | small | line, 62).any()


@pytest.mark.parametrize("shape", [(1, 1), (3, 5000), (700, 700), (1300, 1900)])
def test_the_tiles_of_a_view_are_small_and_join_without_a_seam(shape):
    image = np.random.default_rng(0).random((*shape, 1), np.float32)
    view = View.of(image, 1)
    assert all(rect.area <= LARGEST_AREA and max(rect.shape) <= LONGEST_SIDE for rect in view.rects)
    assert np.allclose(view.joined([np.moveaxis(tile, 2, 0) for tile in view.tiles()], shape)[0], image[..., 0])


@pytest.mark.parametrize("side", [37, 250])
def test_resizing_moves_nothing(side):
    ramp = np.broadcast_to((np.arange(100, dtype=np.float32) + 0.5) / 100, (1, 8, 100))
    assert np.allclose(resized(ramp, (5, side))[0, 2, 4:-4], (np.arange(4, side - 4) + 0.5) / side, atol=0.002)


def test_cells_are_summed_from_any_offset_without_what_is_hidden():
    image, visible = np.random.default_rng(0).random((20, 31, 3), np.float32), LOGITS[:20, :31] > -3
    padded = np.pad(np.dstack([image, np.ones((20, 31))]) * visible[..., None], [(2, 3), (4, 0), (0, 0)])
    assert np.allclose(cell_sums(image, visible, (2, 4), 5), padded.reshape(5, 5, 7, 5, 4).sum(axis=(1, 3)), atol=1e-5)


def test_a_plane_is_enlarged_alike_in_every_tile():
    plane = overview.Plane.of(LOGITS[:30, :40], 0.25, 3)
    expected = ndimage.zoom(plane.values / 4, 3, order=1, grid_mode=True, mode="nearest")
    for rect in (Rect(0, 0, 90, 120), Rect(16, 32, 50, 119)):
        assert np.allclose(plane.over(rect), expected[rect.slices], atol=1e-4)
