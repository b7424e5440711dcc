"""These tests check the stages of `default`, `faithful` and `fast`."""

import re
import subprocess
import sys

import numpy as np
import pytest
from pictures import damage, disc, error, scene, window_of
from scipy import ndimage

import scanmend
from scanmend import stages
from scanmend.stages.numerics.filters import block_means
from scanmend.stages.texture.patchmatch import nearest_neighbours, voting
from scanmend.stages.texture.patchmatch.distance import Metric
from scanmend.stages.texture.patchmatch.level import PAD, Level, colour_basis, pack, padded
from scanmend.stages.texture.patchmatch.rounds import FINE
from scanmend.stages.texture.patchmatch.stage import unpack

RNG = np.random.default_rng(0)


def level_of(values, hole):
    packed = pack(values, colour_basis(values.shape[2])[0], RNG.random(hole.shape, np.float32) / 50)
    return Level(packed, padded(hole), padded(hole), padded(hole & False, True), padded(np.ones(hole.shape, np.int32)))


def patch(array, index):
    top, left = divmod(index, array.shape[1])
    return array[top : top + 8, left : left + 8]


def inner_product(level, metric, target, a, b):
    """Return the inner product of two sources' differences from the target, under the metric."""
    weights = np.where(patch(level.unknown, target), metric.unknown_scale**2, 1)[..., None]
    da, db = (patch(level.packed[0], each) - patch(level.packed[0], target).astype(float) for each in (a, b))
    means = (weights * da).sum(axis=(0, 1)) * (weights * db).sum(axis=(0, 1)) / weights.sum()
    return (
        (weights * da * db).sum(axis=(0, 1)) - metric.mean_removal * means * [1, 1, 1, 0]
    ) @ metric.channel_scales**2


@pytest.fixture(scope="module")
def matched():
    level = level_of(scene(40, 44, dtype=np.float32), disc(40, 44, 3))
    metric = Metric(np.float32([1, 2, 2, FINE.strength_scale]), 0.3, 0.9, 0.0, 0.0, 0.0, 0)
    nnf = nearest_neighbours.new_field(level, 3, 0, 6)
    nearest_neighbours.improve(nnf, level, metric, passes=12, tries=30, seed=1)
    return level, metric, nnf


def test_patchmatch_measures_right_and_finds_the_nearest(matched):
    level, metric, nnf = matched
    sources = np.flatnonzero(level.unknown_counts == 0)
    ratios = []
    for target, matches, distances in zip(nnf.targets, nnf.matches, nnf.distances, strict=True):
        assert len(set(matches)) == 6
        assert np.allclose(distances, [inner_product(level, metric, target, q, q) for q in matches], rtol=2e-3)
        ratios.append(distances[0] / min(inner_product(level, metric, target, q, q) for q in sources))
    assert np.mean(ratios) < 1.03


def test_lle_weights_solve_the_ridge_regression(matched):
    level, metric, nnf = matched
    gram = np.array(
        [[inner_product(level, metric, nnf.targets[4], a, b) for a in nnf.matches[4]] for b in nnf.matches[4]]
    )
    distances = nnf.distances[4]
    expected = np.linalg.solve(gram + np.diag(0.3 * distances * np.sqrt(distances / distances[0])), np.ones(6))
    assert np.allclose(
        voting.lle_weights(nnf, level, metric, 0.3).coefficients[4], expected / expected.sum(), atol=2e-3
    )


def test_the_vote_is_a_weighted_mean_of_predictions(matched):
    level, metric, nnf = matched
    weighted = voting.lle_weights(nnf, level, metric, 0.3)
    sums = 0.0 * level.packed[0]
    weights = np.zeros(level.hole.shape)
    for target, matches, coefficients, confidence in zip(*weighted, strict=True):
        predicted = sum(
            coefficient * patch(level.packed[0], q) for q, coefficient in zip(matches, coefficients, strict=True)
        )
        patch(sums, target)[:] += predicted * confidence * voting.TAPER[..., None]
        patch(weights, target)[:] += confidence * voting.TAPER
    voted = voting.vote(weighted, level, metric._replace(mean_removal=0.0))[0, : len(level.hole_indices)]
    assert np.allclose(voted, sums[level.hole] / weights[level.hole, None], atol=1e-5)


def test_the_patch_distance_compiles_to_vector_instructions(tmp_path, monkeypatch):
    monkeypatch.setenv("SCANMEND_CACHE", str(tmp_path))
    code = """
import numba, numpy
from scanmend.stages.numerics.simd import reduce_sum
from scanmend.stages.texture.patchmatch.distance import half_distance
distance = numba.njit(lambda a, i: reduce_sum(half_distance(a, i, i, a, a, i)[0]))
distance(numpy.zeros(999, "float32"), 1)
print(*distance.inspect_asm().values())"""
    assembly = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert len(re.findall(r"mulps|fmadd\d+ps|fmsub\d+ps|fmul.*4s|fml[as].*4s", assembly)) >= 8
    assert not re.search(r"mulss|fmadd\d+ss", assembly)


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 9])
def test_packing_loses_nothing(channels):
    values = RNG.random((5, 6, channels), np.float32)
    level = level_of(values, np.ones((5, 6), bool))
    assert np.allclose(
        unpack(level.at(level.hole_indices), colour_basis(channels)[1]), values.reshape(30, -1), atol=1e-6
    )


def test_downsampling_averages_cells_and_upsampling_keeps_a_ramp():
    ramp = np.dstack([*np.mgrid[:96, :101], np.ones((96, 101))]).astype(np.float32) / 100
    assert np.allclose(block_means(ramp[:, :100].copy(), 2), ramp[:, :100].reshape(48, 2, 50, 2, 3).mean(axis=(1, 3)))
    fine = level_of(ramp, disc(96, 101, 20))
    coarse = fine.downsampled(3)
    assert coarse.hole.shape == (48 + 2 * PAD, 51 + 2 * PAD)
    assert np.allclose(coarse.upsampled(coarse.packed, fine)[..., :3], fine.at(fine.hole_indices)[..., :3], atol=1e-5)


def test_local_wiener_matches_its_formula():
    window = window_of(scene(dtype=np.float32), damage())

    def smooth(values):
        return ndimage.gaussian_filter(values, 1.2, mode="nearest", radius=3, axes=(0, 1))

    image = window["image"]
    mean = smooth(window["image"])
    variance = smooth(((image - mean) ** 2).mean(axis=2, keepdims=True))
    expected = mean + (image - mean) * variance / (variance + 0.1**2)
    structure = stages.LocalWiener(edge=0.1).run(window)["structure"]
    assert np.allclose(structure[window.known], expected[window.known], atol=1e-5)


def test_regions_of_one_colour_are_told_apart_by_their_texture():
    hole = disc(96, 128, 10, (0.5, 0.25))
    structure = np.full((96, 128, 1), 0.5, np.float32)
    texture = (RNG.choice([-0.1, 0.1], (96, 128)) * (np.arange(128) < 64) * ~hole)[..., None].astype(np.float32)
    segments = stages.RegionMerging().run(stages.Window.of(hole, structure=structure, texture=texture))["segments"]
    assert (segments[:, :64] == 1).all() and (segments[:, 64:] == 2).all()


@pytest.mark.parametrize("pipeline", ["default", "faithful", "fast"])
def test_a_soft_slanted_edge_continues(pipeline):
    y, x = np.mgrid[:96, :96]
    truth, mask = 0.5 + 0.3 * np.tanh((y - 0.6 * x - 20) / 3), disc(96, 96, 9)
    assert error(scanmend.restore(truth, mask, pipeline), truth, mask) < 0.03


@pytest.mark.parametrize("size", [0.5, 1.3])
def test_default_keeps_grain_and_faithful_invents_none(size):
    grain = ndimage.gaussian_filter(RNG.normal(size=(160, 160)), size)
    truth, mask = np.rint(30000 + 900 * grain / grain.std()).astype(np.uint16), disc(160, 160, 24)

    def roughness(image):
        return abs(ndimage.laplace(image.astype(float)))[disc(160, 160, 16)].mean()

    default, faithful = (scanmend.restore(truth, mask, name) for name in ("default", "faithful"))
    assert 0.75 < roughness(default) / roughness(truth) < 1.25
    assert roughness(faithful) < 0.6 * roughness(truth) and error(faithful, truth, mask) < error(default, truth, mask)
    assert np.unique(default[mask] % 257).size > 200  # 16-bit steps


def test_a_grey_structure_under_a_colour_texture_is_broadcast():
    texture = RNG.random((6, 8, 3), np.float32)
    structure = RNG.random((6, 8, 1), np.float32)
    rest = colour_basis(3)[0], np.zeros((6, 8), np.float32)
    assert np.array_equal(pack(texture, *rest, structure), pack(texture + structure, *rest))


@pytest.mark.parametrize("name", ["default", "faithful"])
def test_a_large_hole_in_a_smooth_sky_leaves_no_pale_patch(name):
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:220, :320]
    sky = (225 + 0.1 * y + 20 * np.tanh((x - 150) / 120))[..., None] * [0.96, 0.92, 1] - 15
    sky *= 1 / (1 + np.exp((7 - y) / 1.5))[..., None]  # the film's black edge
    truth = np.uint8(np.clip(sky + rng.normal(0, 1, sky.shape) * (2 + x / 100)[..., None], 0, 255))
    mask = (y >= 10) & (y < 100) & (x >= 100) & (x < 205)
    difference = ndimage.gaussian_filter(scanmend.restore(truth, mask, name) - sky, (5, 5, 0))
    assert abs(difference[25:100, 100:205]).mean() < 2.5


@pytest.mark.parametrize(("side", "speck"), [(3, 160), (3, 60), (1, 230)])
def test_a_lone_speck_is_not_cloned(side, speck):
    image = np.uint8(110 + np.random.default_rng(10).normal(0, 4, (160, 160)))
    image[50 : 50 + side, 80 : 80 + side] = speck
    mask = np.pad(np.ones((48, 48), bool), 56)
    layers = scanmend.get_pipeline("default").apply(image, mask).compute()
    assert abs(layers.restored.values[mask] - 110.0).max() < 22
    sources = layers.sources.values[mask]
    assert not ((sources >= (48, 80)) & (sources < (56, 88))).all(axis=1).any()


def test_dots_that_are_common_are_still_copied():
    image = np.uint8(110 + np.random.default_rng(0).normal(0, 4, (200, 200)))
    for y, x in np.random.default_rng(1).integers(0, 197, (200, 2)):
        image[y : y + 3, x : x + 3] = 230
    mask = np.pad(np.ones((48, 48), bool), 76)
    assert (scanmend.restore(image, mask)[mask] > 180).sum() > 10


def test_a_far_lamp_lends_none_of_its_light_to_a_bright_hole():
    rng = np.random.default_rng(0)
    image = np.float32(0.01 * rng.lognormal(0, 0.3, (200, 200, 3)))
    image[80:120, 80:120] = rng.lognormal(-1, 1, (10, 10, 1)).repeat(4, axis=0).repeat(4, axis=1).clip(0, 1)
    image[98:102, 154:158] = 10_000
    mask = np.pad(np.ones((32, 32), bool), 84)
    assert all(scanmend.restore(image, mask, seed=seed)[mask].max() <= 1 for seed in range(3))
