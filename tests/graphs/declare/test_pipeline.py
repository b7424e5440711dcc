from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.task_spec import Alias
from pictures import damage, error, scene, small_tiles
from PIL import Image

import scanmend
from scanmend import InputError, Pipeline, stages

RUNS = []


@dataclass(frozen=True, kw_only=True)
class Counted(stages.PeronaMalik):
    def run(self, window):
        RUNS.append(window.seed)
        return super().run(window)


@dataclass(frozen=True, kw_only=True)
class Faulty(stages.Stage):
    fault: str

    def run(self, window):
        if self.fault == "wrote to":
            window["image"][window.hole] = 9
        answers = {"did not return": {}, "shape": {"restored": np.zeros(3)}}
        return answers.get(self.fault, {"restored": window["image"] * np.nan})


@dataclass(frozen=True, kw_only=True)
class Noise(stages.Filler):
    def fill(self, values, window):
        return window.rng().random(values.shape)


def test_wiring_errors_name_the_stage_and_the_layer():
    with pytest.raises(InputError, match="stage 2, PoissonBlend, needs the layer 'structure'"):
        Pipeline(stages.GinzburgLandau(layer="image"), stages.PoissonBlend()).apply(scene(), damage())
    with pytest.raises(InputError, match="no stage gives the layer 'restored'"):
        scanmend.restore(scene(), damage(), Pipeline(stages.PeronaMalik()))
    with pytest.raises(InputError, match=r"write PeronaMalik\(\)"):
        Pipeline(stages.PeronaMalik)


def test_the_repr_declares_the_same_pipeline():
    pipeline = small_tiles()
    assert eval(repr(pipeline), {"Pipeline": Pipeline, **vars(stages)}) == pipeline
    assert "# image -> structure, texture" in repr(pipeline)


def test_applying_reads_no_image_chunk():
    reads = []
    scan = da.from_array(scene(), (50, 50, 3)).map_blocks(lambda b: reads.append(1) or b, meta=scene()[:0])
    layers = scanmend.get_pipeline("default").apply(scan, da.from_array(damage(), 40))
    assert not reads
    layers.restored.compute()
    assert len(reads) == 6


def test_pipelines_that_begin_alike_run_their_first_stage_once():
    first = Pipeline(Counted(), stages.GinzburgLandau(), stages.Assembly())
    second = Pipeline(Counted(), stages.LocalSynthesis(), stages.PoissonBlend())
    RUNS.clear()
    a, b = dask.compute(*(pipeline.apply(scene(), damage()).restored for pipeline in (first, second)))
    assert len(RUNS) == 1 and not a.equals(b)


def test_one_task_for_each_stage_and_window_and_clean_chunks_are_aliases():
    mask = np.zeros((400, 400), bool)
    mask[10, 10] = mask[390, 390] = True
    restored = small_tiles("grossauer").apply(da.zeros((400, 400, 3), chunks=100), mask).restored.data
    graph = dict(restored.dask)
    assert sum(key[0].startswith("RegionGrowing-") for key in graph) == 2
    assert sum(isinstance(task, Alias) for key, task in graph.items() if key[0] == restored.name) == 14


def test_layers_are_in_the_scans_units_and_add_up():
    image, mask = scene(200, 400, dtype=np.uint16), damage(200, 400) & (np.arange(400) < 150)
    layers = small_tiles("grossauer").apply(da.from_array(image, 90), mask).compute()
    assert set(layers) == {"restored", "structure", "texture", "segments", "sources"}
    total = (layers.structure + layers.texture).values
    assert np.allclose(total[:, 160:], image[:, 160:], atol=0.1)
    assert np.median(abs(total - layers.restored.values)[mask]) < 0.6
    assert layers.segments.values[mask].all()
    assert not mask[tuple(layers.sources.values[mask].T)].any()


def test_cutting_a_scratch_into_windows_costs_no_quality():
    truth, mask = scene(256, 256), damage(256, 256)
    whole, cut = (error(scanmend.restore(truth, mask, small_tiles(tile=tile)), truth, mask) for tile in (512, 64))
    assert cut < 1.2 * whole


def test_the_seed_decides_the_randomness():
    results = [scanmend.restore(scene(), damage(), Pipeline(Noise(layer="image")), seed) for seed in (1, 1, 2)]
    assert np.array_equal(results[0], results[1]) and not np.array_equal(results[0], results[2])


@pytest.mark.parametrize(("dtype", "factor"), [(np.uint16, 256), (np.uint16, 16), (np.float32, 2**-8), (float, 2**40)])
def test_a_parameter_means_the_same_on_any_value_scale(dtype, factor):
    image, mask = scene(), damage()
    result = scanmend.restore(image.astype(dtype) * dtype(factor), mask) / factor
    assert abs(result - scanmend.restore(image, mask)).max() < 0.6


def test_the_result_is_of_the_inputs_kind():
    image, mask = scene(), damage()
    expected = scanmend.restore(image, mask)
    labelled = xr.DataArray(image, dims=("y", "x", "band"), coords={"band": list("rgb")}).transpose("band", ...)
    result = scanmend.restore(labelled.chunk(40), xr.DataArray(mask.T, dims=("x", "y")))
    assert result.chunks and result.dims == labelled.dims and list(result.band) == list("rgb")
    assert np.array_equal(result.transpose("y", "x", "band"), expected)
    assert scanmend.restore(image[..., 0], mask).shape == mask.shape
    assert np.array_equal(scanmend.restore(image, np.asarray(Image.fromarray(mask).convert("1"))), expected)


@pytest.mark.parametrize("image", [scene(), np.array([[7]], np.uint8)])
def test_an_empty_mask_returns_a_copy_of_the_image(image):
    result = scanmend.restore(image, np.zeros(image.shape[:2], bool))
    assert np.array_equal(result, image) and not np.shares_memory(result, image)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((scene(), np.zeros((5, 7))), "7x5 .* 112x96"),
        ((scene(), np.ones((96, 112))), "covers the whole image"),
        ((scene(), damage(), "magic"), "unknown pipeline 'magic'; choose from default"),
        ((scene(), damage(), "default", -1), "seed"),
        ((np.zeros(5), np.zeros(5)), r"shape \(5,\)"),
        (("scan.png", damage()), "open_scan"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        scanmend.restore(*arguments)


@pytest.mark.parametrize("fault", ["wrote to", "did not return", "shape", "not numbers"])
def test_a_faulty_stage_is_caught(fault):
    with pytest.raises(InputError, match=fault):
        scanmend.restore(scene(), damage(), Pipeline(Faulty(fault=fault)))
