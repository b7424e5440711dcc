"""What holds for every named pipeline that fills, and for every stage in its place among the five."""

import dataclasses
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pytest
from pictures import damage, disc, error, landscape, scene, window_of
from scipy import ndimage

import scanmend
from scanmend import Pipeline, stages
from scanmend.graphs.declare.named import NAMED

PIPELINES = {name: pipeline for name, (_, pipeline) in NAMED.items() if name != "stain"}
PLACES = [
    [stages.PeronaMalik(), stages.VeseOsher()],
    [stages.GinzburgLandau(), stages.IsophoteTransport(), stages.CurvatureDiffusion(), stages.CoherenceTransport()],
    [stages.RegionGrowing()],
    [
        stages.LocalSynthesis(),
        stages.EfrosLeung(cartoon=0.03),
        stages.Criminisi(),
        stages.Martinez(distance="ssim", weights="nlm"),
        stages.MultiPatch(),
        stages.Bugeau(diffusion="transport", weights=(1, 1, 1)),
    ],
    [stages.Assembly()],
]
FIVE = PIPELINES["default"].stages
for place, others in enumerate(PLACES):
    PIPELINES |= {type(stage).__name__: Pipeline(*FIVE[:place], stage, *FIVE[place + 1 :]) for stage in others}


def test_no_stage_is_left_out():
    tested = {type(stage).__name__ for pipeline in PIPELINES.values() for stage in pipeline.stages}
    detection = {"Detector", "Tile", "InfraredDust", "VisibleDust"}
    stains = {"Background", "StainEstimate", "StainRemoval"}  # test_stains.py has these
    assert tested == set(stages.__all__) - {"Stage", "Filler", "Window", "LayerType"} - detection - stains


@pytest.fixture(params=PIPELINES)
def pipeline(request):
    return PIPELINES[request.param]


@pytest.mark.parametrize(("dtype", "channels"), [(np.uint8, 3), (np.uint16, 1), (np.float32, 3)])
def test_fills_well_and_keeps_the_promises(pipeline, dtype, channels):
    truth, mask = scene(64, 80, channels, dtype), damage(64, 80)
    white = 1 if dtype == np.float32 else np.iinfo(dtype).max
    results = [scanmend.restore(np.where(mask[..., None], dtype(junk), truth), mask, pipeline) for junk in (0, white)]
    assert results[0].dtype == dtype and np.array_equal(*results)
    assert np.array_equal(results[0][~mask], truth[~mask])
    assert error(results[0], truth, mask) < 0.5 * truth.std()


def test_damage_on_every_edge_and_corner_is_filled(pipeline):
    truth, mask = scene(36, 48, dtype=np.float32), np.ones((36, 48), bool)
    mask[3:-3, 3:-3] = False
    result = scanmend.restore(np.where(mask[..., None], np.nan, truth), mask, pipeline)
    assert abs(result - truth).max() < 0.22 < truth.mean() - 0.08


@pytest.mark.parametrize("shape", [(1, 2), (2, 1), (2, 5), (1, 40), (2, 5, 3)])
def test_tiny_images(pipeline, shape):
    image, mask = np.full(shape, 90, np.uint8), np.zeros(shape[:2], bool)
    image[0, 0], mask[0, 0] = 255, True
    assert np.array_equal(scanmend.restore(image, mask, pipeline), np.full(shape, 90))


@pytest.mark.parametrize("value", [np.uint8(0), np.uint16(40001), np.float64(0.1), np.float32(-7e5)])
def test_a_flat_image_stays_flat(pipeline, value):
    assert (scanmend.restore(np.full((40, 48), value), damage(40, 48), pipeline) == value).all()


def test_a_mask_that_leaves_no_whole_patch(pipeline):
    truth, mask = scene(48, 56, dtype=np.float32), np.zeros((48, 56), bool)
    mask[::3], mask[:, ::3] = True, True
    result = scanmend.restore(np.where(mask[..., None], np.nan, truth), mask, pipeline)
    assert error(result, truth, mask) < 0.8 * truth.std()


def test_one_answer_for_any_chunks_and_threads(pipeline):
    image, mask, cut = scene(70, 150), damage(70, 150), Pipeline(*pipeline.stages, tile=64)
    lazy = scanmend.restore(da.from_array(image, (23, 149, 1)), da.from_array(mask, 31), cut)
    assert np.array_equal(lazy.compute(num_workers=3), scanmend.restore(image, mask, cut))


def test_excluded_pixels_are_never_copied(pipeline):
    image, mask, exclude = scene(64, 96), np.zeros((64, 96), bool), np.zeros((64, 96), bool)
    mask[24:40, 20:36], exclude[:, 50:] = True, True
    layers = pipeline.apply(image, mask, exclude=exclude).compute()
    assert error(layers.restored.values, image, mask) < 0.6 * image.std()
    if "sources" in layers:
        assert layers.sources.values[mask, 1].max() < 50
    assert error(scanmend.restore(image, mask, pipeline, exclude=~mask), image, mask) < image.std()


def test_every_layer_holds_what_the_manual_says_inside_and_outside_the_windows(pipeline):
    truth = scene(72, 400, dtype=np.uint16)
    mask = np.zeros((72, 400), bool)
    mask[30:36, 40:46] = mask[40:46, 130:136] = True  # two windows that overlap, and end before column 260
    layers = Pipeline(pipeline, tile=64).apply(np.where(mask[..., None], np.uint16(65535), truth), mask).compute()
    values = {name: layer.values for name, layer in layers.items()}
    blanks = {"restored": truth[:, 260:], "structure": truth[:, 260:], "sources": -1}
    dtypes = {"restored": np.uint16, "segments": np.int32, "sources": np.int32, "energy": np.float64}
    for name, layer in values.items():
        assert layer.dtype == dtypes.get(name, np.float32) and np.isfinite(layer).all()
        assert name == "energy" or (layer[:, 260:] == blanks.get(name, 0)).all()
    if "structure" in values:
        total = values["structure"] + values["texture"]
        assert np.allclose(total[~mask], truth[~mask], atol=0.1) and error(total, truth, mask) < truth.std()
    if "segments" in values:
        assert values["segments"][mask].min() >= 1 and values["segments"].min() >= 0
    if "sources" in values:
        ys, xs = values["sources"][mask].T
        assert (values["sources"][~mask] == -1).all() and min(ys.min(), xs.min()) >= 0 and not mask[ys, xs].any()
    if "misfit" in values:
        there = values["misfit"].any(axis=2)
        assert there[:, :90].any() and there[:, 90:].any()
        assert not there[mask].any() and not there[~ndimage.binary_dilation(mask, np.ones((7, 7)))].any()
    if "energy" in values:
        assert layers.energy.dims == ("iteration",) and values["energy"][0] > 0


@pytest.mark.parametrize("name", ["default", "grossauer"])
def test_under_a_thick_hole_a_layer_holds_the_coarse_fill_or_its_blank(name):
    truth = scene(224, 224)
    mask = disc(224, 224, 80)
    mask[10:14, 100:104] = True  # its window reaches into the thick hole
    cut = Pipeline(PIPELINES[name], tile=64)
    black, white = (cut.apply(np.where(mask[..., None], np.uint8(junk), truth), mask).compute() for junk in (0, 255))
    assert black.equals(white)
    deep = disc(224, 224, 70)
    assert error(white.structure.values, white.restored.values, deep) < 0.4 * truth.std()
    for layer in set(white) - {"restored", "structure"}:
        assert (white[layer].values[deep] == (-1 if layer == "sources" else 0)).all()


def windows_before_each_stage(pipeline, **layers):
    window = window_of(scene(96, 112, dtype=np.float32), damage(96, 112), **layers)
    for stage in pipeline.stages:
        yield stage, window
        window = dataclasses.replace(window, layers={**window.layers, **stage.run(window)})


def test_a_stage_changes_its_result_for_a_guide_just_if_it_declares_that_it_follows_one(pipeline):
    guide = {"guide": np.full((96, 112, 3), 0.9, np.float32), "guide_scale": np.full((96, 112), 4, np.float32)}
    for stage, window in windows_before_each_stage(pipeline):
        plain = stage.run(window)
        guided = stage.run(dataclasses.replace(window, layers={**window.layers, **guide}))
        assert stage.follows_guide == any(not np.array_equal(plain[name], guided[name]) for name in stage.gives)


def test_another_scene_is_used_as_a_donor_just_if_a_stage_declares_that_it_searches_one(pipeline):
    image = scene(64, 80)
    mask = damage(64, 80)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", scanmend.ScanWarning)
        with_donor = scanmend.restore(image, mask, pipeline, donor=landscape(90, 90))
    is_used = not np.array_equal(with_donor, scanmend.restore(image, mask, pipeline))
    assert is_used == (not caught) == any(stage.searches_donor for stage in pipeline.stages)


def test_a_stage_that_declares_grain_names_a_known_source_for_its_pixels(pipeline):
    for stage, window in windows_before_each_stage(pipeline):
        if stage.gives_grain:
            ys, xs = stage.run(window)["sources"][window.hole].T
            assert np.mean((ys >= 0) & window.source[ys, xs]) > 0.9
    assert not stages.PatchMatch(grain=0).gives_grain


def test_a_stage_stays_within_the_memory_that_it_declares(pipeline):
    for stage, window in list(windows_before_each_stage(pipeline)):  # the first run also compiles
        tracemalloc.start()
        stage.run(window)
        peak = tracemalloc.get_traced_memory()[1] + sum(layer.nbytes for layer in window.layers.values())
        tracemalloc.stop()
        assert peak <= stage.peak_bytes(window.hole.size, window.hole.sum(), 3), type(stage).__name__
