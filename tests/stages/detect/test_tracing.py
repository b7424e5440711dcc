"""These tests click and drag as a person would in the editor, a little beside the line."""

import tracemalloc

import numpy as np
import pytest
from film import SHAPE, WAVE, assert_finds, colour_film, drawn, film, over
from scipy import ndimage

from scanmend.engine.rasters import Raster, lazy
from scanmend.graphs.detection.tracing import Tracer

STEPS = np.arange(30, 370, 4)
CRACK = np.column_stack([STEPS, 60 + 0.4 * STEPS + np.random.default_rng(1).normal(0, 1.5, len(STEPS)).cumsum()])
TURNS = np.linspace(0, 5, 80)
HAIR = np.column_stack([200 + (30 + 9 * TURNS) * np.cos(TURNS), 150 + (30 + 9 * TURNS) * np.sin(TURNS)])


def line(path, width, shape=SHAPE):
    return drawn(lambda pen: pen.line(np.ravel(path).tolist(), 255, width, "curve"), shape) > 0


def traced(picture, points, reach=8):
    mask = np.zeros(picture.shape[:2], bool)
    for rect, marked in Tracer(picture).trace(points, reach):
        mask[rect.slices] |= marked
    return mask


@pytest.mark.parametrize(("path", "width", "colour"), [(CRACK, 2, 1), (CRACK, 9, 0.95), (HAIR, 2, 0.1)])
def test_a_click_marks_all_of_one_line_at_its_own_width(either_way, path, width, colour):
    wanted, other = line(path, width), line([(20, 280), (380, 270)], 2)
    mask = traced(over(colour_film(), wanted | other, colour), [path[30] + (2, 3)])
    assert_finds(mask, wanted, slack=4 + width // 8, recall=0.97)
    assert mask.sum() < wanted.sum() * (width + 5) / width


def test_a_click_takes_in_the_branches(with_encoder):
    branch = (CRACK - CRACK[0])[:35, ::-1]
    web = line(CRACK, 2) | line(CRACK[20] + branch, 2) | line(CRACK[60] - branch, 2)
    assert_finds(traced(over(colour_film(), web, 0.95), [CRACK[40]]), web, slack=4)


@pytest.mark.parametrize("ends", [[(0, 400), (1499, 409)], [(700, 0), (690, 899)], [(100, 0), (1300, 899)]])
def test_a_scratch_as_faint_as_the_grain_takes_one_click(ends):
    shape = (900, 1500)
    ground = ndimage.zoom(colour_film().mean(axis=2), (3, 3.75), order=1)
    scratch = line(ends, 2, shape)
    hidden = np.zeros(shape, bool)
    hidden[100:200] = hidden[:, 1000:1150] = True
    picture = ground + np.random.default_rng(0).normal(0, 0.03, shape) + 0.035 * (scratch & ~hidden)
    assert_finds(traced(picture, [np.mean(ends, axis=0) + 2]), scratch, slack=4, recall=0.95)


def test_a_scratch_is_followed_across_a_busy_picture():
    height, width, _ = WAVE.shape
    scratch = line([(0, 60), (width, height - 90)], 2, (height, width))
    mask = traced(over(WAVE / 255, 0.7 * scratch, 0.0), [(20, 62 + 20 * (height - 150) / width)])
    assert mask[scratch].mean() > 0.95 and mask[ndimage.distance_transform_edt(~scratch) > 5].mean() < 0.003


@pytest.mark.parametrize(("width", "colour"), [(2, 0.9), (7, 0.1)])
def test_a_rough_drag_snaps_to_the_line_as_far_as_it_goes(width, colour):
    picture = over(colour_film(), line(CRACK, width), colour)
    drag = CRACK[20:61:5] + np.random.default_rng(0).uniform(-8, 8, (9, 2)) * (0, 1)
    assert_finds(mask := traced(picture, drag), line(CRACK[23:58], width), slack=30, recall=0.97)
    assert not mask[ndimage.distance_transform_edt(~line(CRACK, width)) > 4].any()


@pytest.mark.parametrize("points", [[(100, 100)], [(200, 150)], [(50, 50), (150, 120)], [(200, 20), (200, 250)]])
def test_grain_and_an_edge_are_no_line(points):
    picture = film(noise=0.03) + 0.3 * (np.arange(SHAPE[1]) >= 200)[:, None]
    assert not traced(picture, points).any()


@pytest.mark.parametrize("kind", ["dark 16-bit", "grey", "NaN"])
def test_any_kind_of_scan_can_be_traced(kind):
    picture = over(colour_film(), line(CRACK, 3), 1).clip(0, 1)
    holed = np.where(line([(0, 290), (400, 290)], 9)[..., None], np.nan, picture)
    scan = {"dark 16-bit": (picture * 3000).astype(np.uint16), "grey": picture[..., 0], "NaN": holed}[kind]
    assert_finds(traced(scan, [CRACK[9]]), line(CRACK, 3), slack=4)


@pytest.mark.parametrize("shape", [(1, 1), (3, 700), (40, 30)])
@pytest.mark.parametrize("points", [[(-50, 1e9)], [(0, 0), (1e9, 1e9)], [(-90, -90), (-20, -20)]])
def test_a_tiny_scan_and_points_outside_it_give_nothing(shape, points):
    assert Tracer(np.full(shape, 0.5)).trace(points, 0.01) == []


class Scratched(Raster):
    """This gigapixel scan has a scratch from side to side, and counts what is read of it."""

    shape = (32_000, 32_000, 1)
    dtype = np.dtype(np.uint8)
    token = "scratched"
    pixels_read = 0

    def read(self, rect):
        self.pixels_read += rect.area
        y, x = np.ogrid[rect.slices]
        grain = np.random.default_rng(rect).integers(100, 110, rect.shape, np.uint8)
        return (grain + np.uint8(40) * (abs(y - 9000 - x // 50) <= 1))[..., None]


def test_a_gigapixel_scan_is_read_only_along_the_line():
    tracer = Tracer(lazy(scan := Scratched()))
    traced(over(film(), line(CRACK, 2), 1), [CRACK[9]])  # which loads the network and the kernels
    tracemalloc.start()
    parts = tracer.trace([(5000, 9101)], 8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    columns = np.concatenate([rect.left + np.flatnonzero(mask.any(axis=0)) for rect, mask in parts])
    assert len(set(columns)) > 31_980 and sum(mask.sum() for _, mask in parts) < 8 * 32_000
    assert scan.pixels_read < 40e6 and peak < 200e6
