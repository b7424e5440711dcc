"""These tests check the pixels of strokes, and the marks of masks, against naive references."""

import numpy as np
import pytest
from editing import box, brush, editing
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from scanmend import save_scan
from scanmend.editor.strokes.shapes import Brush, Lasso, Runs, tile_rect
from scanmend.rect import Rect

RECT = Rect(490, 480, 540, 550)  # on the corners of four tiles


@given(st.integers(0, 2**32), st.integers(1, 5), st.floats(0.5, 25))
def test_a_brush_covers_the_pixels_within_its_radius(seed, count, radius):
    points = np.random.default_rng(seed).uniform(470, 560, (count, 2))
    centres = np.moveaxis(np.mgrid[RECT.slices][::-1], 0, 2) + 0.5
    expected = np.zeros(RECT.shape, bool)
    for start, end in zip(points, [*points[1:], points[-1]], strict=True):
        along = ((centres - start) @ (end - start) / max((end - start) @ (end - start), 1e-30)).clip(0, 1)
        expected |= np.linalg.norm(centres - start - along[..., None] * (end - start), axis=2) <= radius
        expected |= (np.floor(centres) == np.floor(start)).all(axis=2)
    shape = Brush(points, radius)
    whole = Rect(0, 0, 600, 600)
    tiled = np.zeros((600, 600), bool)
    for index in shape.tiles(whole):
        tiled[tile_rect(index, whole).slices] = shape.covers(tile_rect(index, whole))
    assert np.array_equal(shape.covers(RECT), expected) and np.array_equal(tiled[RECT.slices], expected)


def test_a_long_line_touches_only_the_tiles_along_it():
    assert len(Brush(np.array([[0.0, 0], [32768, 32000]]), 3).tiles(Rect(0, 0, 32768, 32768))) < 140


@pytest.mark.parametrize("turns", [1, 2])
def test_a_lasso_covers_what_it_winds_around(turns):
    y, x = np.mgrid[RECT.slices] + 0.5
    corners = np.array([[470.2, 515], [510.2, 475], [550.2, 515], [510.2, 555]] * turns)
    assert np.array_equal(Lasso(corners).covers(RECT), abs(x - 510.2) + abs(y - 515) < 40)


def test_runs_give_back_their_pixels():
    flags = np.random.default_rng(0).random(RECT.shape) < 0.5
    assert np.array_equal(Runs.of([(RECT, flags)]).covers(RECT), flags)


def test_marks_are_ranked_and_dropped_whole_across_tiles():
    save_scan(np.zeros((1100, 1100), np.uint8), "scan.png")
    corner = np.zeros((1100, 1100), bool)
    corner[[1023, 1024], [512, 511]] = True
    save_scan(corner, "mask.png")
    with editing(mask="mask.png") as editor:
        snake = brush((20, 20), (1080, 30), (1070, 900), (100, 700), (600, 400), radius=1)
        editor.act(snake, box(500, 500, 530, 530), brush((300, 300)))
        labels, count = ndimage.label(before := editor.mask(), np.ones((3, 3)))
        marks = [editor.ask("mark", scan=editor.scan["id"], rank=rank) for rank in range(count)]
        assert [mark["pixels"] for mark in marks] == sorted(np.bincount(labels.ravel())[1:], reverse=True)
        assert [marks[1][edge] for edge in ("top", "left", "bottom", "right")] == [500, 500, 530, 530]
        assert marks[0]["count"] == 4 and all(before[mark["y"], mark["x"]] for mark in marks)
        editor.act({"do": "drop", "x": 604, "y": 396, "reach": 8})
        assert np.array_equal(editor.mask(), before & (labels != labels[20, 20]))
        revision = editor.scan["revision"]
        assert editor.act({"do": "drop", "x": 800, "y": 200, "reach": 8})["revision"] == revision
