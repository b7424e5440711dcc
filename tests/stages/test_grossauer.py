"""These tests check each stage of Grossauer's paper against a plain reference or a known answer."""

import numpy as np
import pytest
from pictures import damage, disc, scene, window_of
from scipy import ndimage

import scanmend
from scanmend import InputError, Pipeline, get_pipeline, stages
from scanmend.stages.geometry.ginzburg_landau import _relax
from scanmend.stages.numerics.diffusion import Unknowns
from scanmend.stages.texture import search
from scanmend.stages.texture.synthesis import patch_centres


def test_perona_malik_matches_plain_numpy():
    window = window_of(scene(30, 37, dtype=np.float32), damage(30, 37))
    u = window["image"].astype(float)
    known = window.known
    for _ in range(10):
        change = np.zeros_like(u)
        for a, b in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
            step = u[b] - u[a]
            flux = step * ((known[a] & known[b]) / (1 + (step**2).mean(axis=2) / 0.05**2))[..., None]
            change[a] += flux
            change[b] -= flux
        u += 0.2 * change
    layers = stages.PeronaMalik(edge=0.05, time=2).run(window)
    assert np.allclose(layers["structure"][known], u[known], atol=1e-5)
    assert np.allclose((layers["structure"] + layers["texture"])[known], window["image"][known], atol=1e-6)


def test_ginzburg_landau_reaches_its_steady_state():
    angle = np.pi * scene(40, 40, 2, np.float32)
    field = np.dstack([np.cos(angle), np.sin(angle)])
    hole = disc(40, 40, 7)
    unknowns = Unknowns.of(hole)
    _relax(field, unknowns.ys, unknowns.xs, 1.5, 5000)
    norm = (field[..., :2] ** 2 + field[..., 2:] ** 2).max(axis=2, keepdims=True)
    residual = ndimage.laplace(field, axes=(0, 1)) + (1 - norm) * field / 1.5**2
    assert abs(residual[hole]).max() < 2e-4


def test_the_post_filter_sharpens_an_edge_inside_the_hole_only():
    y, x = np.mgrid[:64, :64]
    truth, hole = np.where(y > 0.5 * x + 16, 0.8, 0.2)[..., None], disc(64, 64, 8)
    window = window_of(truth, hole)
    plain, straight = (stages.GinzburgLandau(layer="image", straighten=t).run(window)["image"] for t in (0, 24))
    assert abs(straight - truth).sum() < 0.7 * abs(plain - truth).sum()
    assert np.array_equal(straight[~hole], window["image"][~hole])


def test_regions_grow_up_to_edges_and_cover_the_hole():
    structure = np.repeat([0.2, 0.5, 0.8], 20)[None, :, None].repeat(40, axis=0).astype(np.float32)
    hole = np.zeros((40, 60), bool)
    hole[15:25, 10:30] = True
    segments = stages.RegionGrowing().run(stages.Window.of(hole, structure=structure))["segments"]
    assert segments[hole].all()
    assert np.unique(segments[:, :19]).size == np.unique(segments[:, 21:39]).size == 1
    assert 0 != segments[0, 0] != segments[0, 30] != 0
    assert not segments[:, 41:].any()


def test_region_growing_ends_when_every_seed_dies():
    structure = np.random.default_rng(0).random((30, 30, 1), np.float32) * 100
    assert stages.RegionGrowing().run(stages.Window.of(disc(30, 30, 9), structure=structure))["segments"].all()


def test_the_search_finds_what_brute_force_finds():
    values, hole = np.random.default_rng(1).random((40, 45, 3), np.float32), disc(40, 45, 4)
    centres = patch_centres(~hole, 2)
    zeros = np.zeros((40, 45))
    padded = search.PaddedImage.of(values, ~hole, centres, zeros, zeros, 2)
    template = search.new_template(2, 3)
    best = search.new_matches(5)
    index = int(padded.indices(np.array([17 * 45 + 22]))[0])
    size = search.read_template(padded, index, 2, 0.0, template)
    assert search.search(padded, template, size, index, 50, search.HUGE, best) == 5
    known = ~hole[15:20, 20:25]
    target = values[15:20, 20:25]
    distances = {
        y * 45 + x: ((values[y - 2 : y + 3, x - 2 : x + 3] - target)[known] ** 2).sum() for y, x in np.argwhere(centres)
    }
    nearest = sorted(distances, key=distances.get)[:5]
    assert list(best.indices) == list(padded.indices(np.array(nearest)))
    assert np.allclose(best.distances, [distances[pixel] for pixel in nearest], rtol=1e-4)
    limit = float(best.distances[2:4].mean())
    assert search.search(padded, template, size, index, 50, search.HUGE, best, None, limit) == 3
    assert list(best.indices[:3]) == list(padded.indices(np.array(nearest[:3])))


def test_each_segment_samples_only_itself():
    segments = np.where(np.arange(80) < 40, 1, 2)[None].repeat(60, axis=0).astype(np.int32)
    texture = np.random.default_rng(2).random((60, 80, 1), np.float32)
    hole = disc(60, 80, 12)

    def crossings(**layers):
        given = stages.LocalSynthesis().run(stages.Window.of(hole, texture=texture, **layers))
        ys, xs = given["sources"][hole].T
        assert np.array_equal(given["texture"][hole], texture[ys, xs]) and not hole[ys, xs].any()
        return np.count_nonzero(segments[ys, xs] != segments[hole])

    assert crossings(segments=segments) == 0 < crossings()


def test_the_pipelines_own_segments_keep_the_other_region_out():
    y, x = np.mgrid[:80, :80]
    region = x > 0.3 * y + 28
    mask = disc(80, 80, 14)
    image = 0.3 + 0.4 * region + np.random.default_rng(0).normal(0, 0.012, (80, 80))
    whole = get_pipeline("grossauer")
    with_segments, without = (
        np.mean(region[tuple(pipeline.apply(image, mask).sources.values[mask].T)] != region[mask])
        for pipeline in (whole, Pipeline(*whole.stages[:2], *whole.stages[3:]))
    )
    assert with_segments < 0.1 and without > 0.25


def test_a_segment_with_nothing_known_samples_the_others():
    hole = disc(50, 50, 8)
    texture = np.random.default_rng(2).random((50, 50, 1), np.float32)
    given = stages.LocalSynthesis().run(stages.Window.of(hole, texture=texture, segments=hole.astype(np.int32)))
    assert (given["sources"][hole] >= 0).all()


def test_poisson_blending_keeps_source_gradients_and_drops_their_offset():
    pattern = np.random.default_rng(3).random((40, 40, 1), np.float32)
    truth, hole = np.hstack([pattern, pattern + 0.5]), disc(40, 80, 10, (0.5, 0.25))
    sources = np.where(hole[..., None], np.moveaxis(np.mgrid[:40, 40:120], 0, 2), -1).astype(np.int32)
    window = stages.Window.of(hole, image=truth + np.float32(0.5) * hole[..., None], sources=sources)
    assert np.allclose(stages.PoissonBlend(layer="image", anchor=0).run(window)["restored"], truth, atol=2e-3)


def test_a_soft_mask_blends_the_fill_with_the_scan():
    image, mask = np.full((20, 20), 100, np.uint8), np.zeros((20, 20), np.uint8)
    image[5, 5:9] = 200
    mask[5, 5:8] = (255, 51, 204)
    image[5, 8] = 100
    assert list(scanmend.restore(image, mask, "grossauer", soft_mask=True)[5, 5:9]) == [100, 180, 120, 100]
    assert list(scanmend.restore(image, mask, "grossauer")[5, 5:9]) == [100] * 4


def test_a_filler_works_on_the_raw_image():
    layers = Pipeline(stages.GinzburgLandau(layer="image")).apply(scene(), damage())
    assert list(layers) == ["restored"]
    assert not np.array_equal(layers.restored, scene())


@pytest.mark.parametrize(
    ("stage", "parameters"),
    [
        (stages.PeronaMalik, {"edge": 0}),
        (stages.PeronaMalik, {"time": float("nan")}),
        (stages.GinzburgLandau, {"sweeps": 2.5}),
        (stages.LocalSynthesis, {"patch": 4}),
        (stages.PoissonBlend, {"anchor": "1"}),
    ],
)
def test_parameters_are_checked_when_a_stage_is_made(stage, parameters):
    with pytest.raises(InputError, match=f"{stage.__name__}: {next(iter(parameters))} must be"):
        stage(**parameters)
