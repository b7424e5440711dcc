"""These tests check the stages of the other four papers, and the claims that have an exact answer."""

import numba
import numpy as np
import pytest
from pictures import disc, error, periodic, scene, window_of

import scanmend
from scanmend import Pipeline, stages
from scanmend.stages.decompose.vese_osher import minimise
from scanmend.stages.geometry.isophote_transport import curvature_terms
from scanmend.stages.texture import search
from scanmend.stages.texture.greedy import front, ranking
from scanmend.stages.texture.greedy.loop import fill_greedily
from scanmend.stages.texture.greedy.multi_patch import nonuniformity
from scanmend.stages.texture.histograms import bin_numbers, hellinger

RNG = np.random.default_rng(0)
COPIERS = [
    stages.LocalSynthesis,
    stages.EfrosLeung,
    stages.Criminisi,
    stages.Martinez,
    stages.MultiPatch,
    stages.Bugeau,
]


def compiled(helper):
    """Wrap an inline helper in a kernel, since it cannot be called from Python."""
    return numba.njit(helper.py_func)


def padded_of(values, known):
    zeros = np.zeros(known.shape)
    return search.PaddedImage.of(np.atleast_3d(values).astype(np.float32), known, known, zeros, zeros, 7)


def test_vese_osher_lowers_its_energy():
    f = np.pad(scene(40, 40, 1)[..., 0].astype(np.float32), 1, "edge")
    weights = np.pad(np.full((40, 40), 0.2, "f4"), 1)

    def energy(steps):
        u, gy, gx = minimise(f, weights, 0.1, steps)
        divergence = gy - np.roll(gy, 1, 0) + gx - np.roll(gx, 1, 1)
        variation = np.sqrt(np.diff(u, axis=0)[1:, 1:-1] ** 2 + np.diff(u, axis=1)[1:-1, 1:] ** 2 + 1)
        return (
            variation.sum() + (weights / 2 * (f - u - divergence) ** 2).sum() + 0.1 * np.sqrt(gy**2 + gx**2 + 1).sum()
        )

    energies = [energy(steps) for steps in (0, 5, 20, 100, 400)]
    assert energies == sorted(energies, reverse=True) and energies[-1] < 0.5 * energies[0]


def test_vese_osher_leaves_edges_in_the_cartoon_and_stripes_in_the_texture():
    y, x = np.mgrid[:48, :48]
    cartoon = np.where(y < 24, 0.25, 0.75)
    layers = stages.VeseOsher().run(window_of(cartoon + 0.04 * np.sin(1.5 * x), disc(48, 48, 2, (0.2, 0.2))))
    assert abs(layers["structure"][..., 0] - cartoon).mean() < 0.01


def test_curvature_terms_give_the_curvature_of_a_circle():
    numerator, slope = compiled(curvature_terms)(
        np.hypot(*np.mgrid[:40, :40]).astype(np.float32).ravel(), 12 * 40 + 16, 40
    )
    assert numerator / slope**1.5 == pytest.approx(1 / 20, rel=0.01)


@pytest.mark.parametrize(
    "stage",
    [
        stages.IsophoteTransport(layer="image", start="membrane", steps=2000),
        stages.CurvatureDiffusion(layer="image"),
        stages.CoherenceTransport(layer="image"),
    ],
)
def test_an_edge_continues_better_than_under_a_membrane(stage):
    y, x = np.mgrid[:48, :48]
    truth, mask = 0.5 + 0.4 * np.tanh((y - 0.3 * x - 17) / 1.5), abs(x - 24) < 4
    membrane = Pipeline(stages.IsophoteTransport(layer="image", start="membrane", steps=0))
    ours, plain = (error(scanmend.restore(truth, mask, each), truth, mask) for each in (Pipeline(stage), membrane))
    assert ours < 0.75 * plain


@pytest.mark.parametrize("pipeline", ["criminisi", "martinez"])
def test_a_periodic_pattern_is_recovered_exactly(pipeline):
    pattern = np.tile(RNG.integers(0, 256, (8, 8), np.uint8), (12, 12))
    mask = np.pad(np.ones((24, 24), bool), 36)
    assert np.array_equal(scanmend.restore(pattern * ~mask, mask, pipeline), pattern)


@pytest.mark.parametrize(("period", "channels"), [((16, 16), 1), ((7, 13), 3), ((21, 32), 1)])
def test_multi_patch_recovers_a_periodic_pattern_without_its_subregions(period, channels):
    pattern = periodic(112, 128, period, channels)
    mask = np.pad(np.ones((31, 44), bool), [(40, 41), (42, 42)])
    pipeline = Pipeline(stages.MultiPatch(layer="image", alpha=1))
    assert np.array_equal(scanmend.restore(pattern * ~mask[..., None], mask, pipeline), pattern)


def test_multi_patch_has_several_sizes_in_a_small_window():
    window = window_of(scene(48, 56, dtype=np.float32), disc(48, 56, 9))
    automatic, four, one = (stages.MultiPatch(layer="image", sizes=n).run(window)["sources"] for n in (0, 4, 1))
    assert np.array_equal(automatic, four) and not np.array_equal(automatic, one)


def test_multi_patch_equalises_each_window_alone():
    image, mask = scene(64, 400), disc(64, 400, 9, (0.5, 0.1))
    rough = np.hstack([image[:, :200], RNG.integers(0, 256, (64, 200, 3), np.uint8)])
    fills = [scanmend.restore(each, mask, "multipatch")[mask] for each in (image, rough)]
    assert np.array_equal(*fills)


@pytest.mark.parametrize("undone", [{"sigma": 0.0}, {"sigma": 1e3}, {"shortlist": 0}, {"threshold": 9.0}])
def test_martinez_priority_and_distance_act_at_their_defaults(undone):
    y, x = np.mgrid[:64, :64]
    values = 0.25 + 0.5 * (y > 0.4 * x + 19) + np.random.default_rng(0).normal(0, 0.04, (64, 64))
    window = window_of(values, disc(64, 64, 14))
    options = stages.Martinez()._options()
    ours, other = (fill_greedily(window["image"], window, each)[1] for each in (options, options._replace(**undone)))
    assert (ours != other)[window.hole].mean() > 0.2


def test_the_hellinger_distance_rejects_a_source_with_a_faint_stain():
    values = np.full((40, 60), 0.52)
    values[8, 8] = 0.6
    padded = padded_of(values, ~disc(40, 60, 1))
    index, stained, clean = padded.indices(np.array([20 * 60 + 30, 8 * 60 + 8, 30 * 60 + 50]))
    best = search.BestMatches(np.array([stained, clean], np.int32), np.ones(2, np.float32))
    ranking.rerank(padded, bin_numbers(padded.planes, 0, 1), ~padded.filled, int(index), 4, 0.1, best, 2, 1)
    assert best.indices[0] == clean


@pytest.mark.parametrize("stage", COPIERS)
def test_no_texture_crosses_between_segments(stage):
    segments = np.where(np.arange(96) < 48, 1, 2)[None].repeat(80, axis=0).astype(np.int32)
    hole = disc(80, 96, 12)
    window = stages.Window.of(hole, texture=RNG.random((80, 96, 1), np.float32), segments=segments)
    assert np.array_equal(segments[tuple(stage().run(window)["sources"][hole].T)], segments[hole])


def test_the_cartoon_guides_the_search():
    structure = np.linspace(0, 1, 96, dtype="f4")[None, :, None].repeat(80, axis=0)
    hole = disc(80, 96, 8)
    window = stages.Window.of(hole, texture=RNG.random((80, 96, 1), np.float32), structure=structure)
    shifts = [
        abs(stages.EfrosLeung(cartoon=c).run(window)["sources"][hole, 1] - hole.nonzero()[1]).max() for c in (0.03, 0)
    ]
    assert shifts[0] <= 3 < shifts[1]


def test_priorities_follow_their_formulas():
    known = np.tile(np.arange(30) < 15, (30, 1))
    padded = padded_of(0.02 * np.mgrid[:30, :30][0], known)  # isophotes meet the front square on
    missing = ~padded.filled
    confidence = padded.filled.astype(np.float32)
    assert np.exp(front.log_priority(padded, missing, confidence, 22, 22, 4, 0.0)) == pytest.approx(4 / 9 * 0.021, 1e-3)
    assert np.exp(front.log_priority(padded, missing, confidence, 22, 22, 4, 0.1)) == pytest.approx(4 / 9 * np.e, 1e-3)


def test_a_structure_patch_extrapolates_its_histogram():
    y, x = np.mgrid[:30, :30]
    padded = padded_of(0.5 + 0.4 * np.sign(y - 15), x < y)  # mostly the bright side is known
    bins = (padded.planes > 0.7).astype(np.int32)
    (whole, structure), (known, texture) = (ranking.target_histogram(padded, bins, 22, 22, 4, t) for t in (0.05, 9.0))
    assert structure and not texture
    assert whole[1] / whole.sum() == pytest.approx(4 / 9) and known[1] / known.sum() > 0.7


def test_lle_finds_the_mix_and_survives_duplicates():
    values = RNG.random((9, 27))
    values[:, :9] = 0.3 * values[:, 9:18] + 0.7 * values[:, 18:]
    padded = padded_of(values, np.ones((9, 27), bool))
    template = search.new_template(4, 1)
    target, a, b = padded.indices(4 * 27 + np.array([4, 13, 22]))
    size = search.read_template(padded, int(target), 4, 0.0, template)
    assert np.allclose(ranking.lle_weights(padded, template, size, np.array([a, b, b])), [0.3, 0.35, 0.35], atol=0.01)
    assert (
        ranking.ssim_distance(padded, template, size, int(target))
        < 1e-6
        < ranking.ssim_distance(padded, template, size, int(a))
    )


def test_hellinger_distance():
    assert compiled(hellinger)(np.array([1, 1, 0.0]), np.array([0, 3, 3.0])) == pytest.approx(0.5**0.5)


def test_nonuniformity_is_equalised_and_rises_with_contrast():
    values = (RNG.normal(size=(60, 200, 1)) * np.linspace(0, 0.2, 200)[:, None]).astype(np.float32)
    features = nonuniformity(values, np.ones((60, 200), bool), 7)
    assert np.allclose(np.quantile(features, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.02)
    assert features[:, :20].max() < features[:, -20:].min()
