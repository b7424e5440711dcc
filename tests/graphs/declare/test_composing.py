"""Pipelines are taken apart, joined and changed, and start from the user's own layers."""

from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from pictures import damage, disc, error, landscape, scene

import scanmend
from scanmend import InputError, Pipeline, get_pipeline, open_scan, save_scan, stages

DEFAULT = get_pipeline("default")
GROSSAUER = get_pipeline("grossauer")
SEEN = []


@dataclass(frozen=True, kw_only=True)
class Spy(stages.Stage):
    layer: str = "image"

    @property
    def needs(self):
        return (self.layer,)

    def run(self, window):
        SEEN.append(window[self.layer])
        return {"restored": window["image"]}


@pytest.fixture(autouse=True)
def nothing_seen():
    SEEN.clear()


def test_slices_sums_and_nested_pipelines_are_flat_pipelines():
    assert DEFAULT[:2] + GROSSAUER[2:] == Pipeline(*DEFAULT.stages[:2], *GROSSAUER.stages[2:])
    assert DEFAULT[:-1] + DEFAULT[-1] == DEFAULT[0] + DEFAULT[1:] == DEFAULT
    assert Pipeline(DEFAULT[:2], Pipeline(DEFAULT[2], DEFAULT[3:])) == DEFAULT
    assert len(DEFAULT) == 5 and tuple(DEFAULT) == DEFAULT.stages
    with pytest.raises(InputError, match=r"stage 6 is the class Assembly"):
        DEFAULT + stages.Assembly


def test_a_chosen_tile_is_kept_and_two_are_refused():
    small = Pipeline(DEFAULT, tile=64)
    assert (DEFAULT[:1] + small[1:]).tile == small.replace(-1, anchor=1).tile == 64
    with pytest.raises(InputError, match=r"tiles \[64, 128\]"):
        small + Pipeline(DEFAULT, tile=128)


def test_replace_changes_one_stage_or_its_parameters():
    assert DEFAULT.replace(1, GROSSAUER[1]) == DEFAULT[:1] + GROSSAUER[1] + DEFAULT[2:]
    assert DEFAULT.replace(DEFAULT[-1], GROSSAUER[3:]) == DEFAULT[:4] + GROSSAUER[3:]
    changed = get_pipeline("faithful").replace(stages.PatchMatch, rounds=2)
    assert (changed[3].rounds, changed[3].matches, get_pipeline("faithful")[3].rounds) == (2, 20, 4)


@pytest.mark.parametrize(
    ("arguments", "parameters", "cause"),
    [
        ((stages.Bugeau,), {"patch": 5}, "has no Bugeau; it has LocalWiener"),
        ((stages.Stage,), {"patch": 5}, r"at the indices \[0, 1, 2, 3, 4\]"),
        ((5,), {"anchor": 1}, "5 is neither the index"),
        ((4,), {"ancor": 1}, "did you mean 'anchor'"),
        ((4,), {"anchor": -1}, "anchor"),
        ((4,), {}, "either a new stage or some parameters"),
    ],
)
def test_a_bad_replacement_names_its_cause(arguments, parameters, cause):
    with pytest.raises(InputError, match=cause):
        DEFAULT.replace(*arguments, **parameters)


@pytest.mark.parametrize(("count", "last"), [(1, "texture"), (2, "structure"), (3, "segments"), (4, "sources")])
def test_the_start_of_a_pipeline_gives_the_layers_that_exist(count, last):
    layers = DEFAULT[:count].apply(scene(), damage())
    assert set(layers) == {name for stage in DEFAULT[:count] for name in stage.gives}
    assert layers[last].equals((DEFAULT[:count] + stages.Assembly()).apply(scene(), damage())[last])


def test_the_start_of_a_pipeline_works_on_cut_scratches_and_thick_holes():
    mask = damage(256, 256) | disc(256, 256, 90)
    image = np.where(mask, 255, 90).astype(np.uint8)
    assert abs(Pipeline(DEFAULT[:2], tile=64).apply(image, mask).structure - 90).max() < 0.01


def test_a_file_whose_pipeline_has_no_result_is_refused_by_the_command(command):
    Path("mine.py").write_text("import scanmend\nstart = scanmend.get_pipeline('default')[:2]")
    save_scan(scene(), "scan.png")
    save_scan(damage(), "mask.png")
    status, _, err = command("restore", "scan.png", "--mask", "mask.png", "--pipeline", "mine.py:start", "-o", "a.png")
    assert status == 2 and "start in mine.py cannot restore a scan" in err


def test_given_segments_take_the_place_of_the_segmentation_and_are_read_lazily():
    reads = []
    hole = disc(96, 112, 9)
    labels = np.where((np.arange(112) < 25) | hole, -7, 10**12)
    lazy = da.from_array(labels, 50).map_blocks(lambda block: reads.append(1) or block, meta=labels[:0])
    pipeline = GROSSAUER.replace(stages.LocalSynthesis, stages.Criminisi())
    layers = pipeline.apply(scene(), hole, layers={"segments": lazy})
    assert not reads and "segments" not in layers
    assert layers.sources.values[hole, 1].max() < 25 < pipeline.apply(scene(), hole).sources.values[hole, 1].max()


@pytest.mark.parametrize("names", [["structure", "texture", "segments"], ["structure", "texture"]])
def test_layers_that_are_given_back_give_the_same_result(names):
    image = scene(dtype=np.uint16)
    start = DEFAULT[:3].apply(image, damage())
    layers = DEFAULT[len(names) :].apply(image, damage(), layers=start[names])
    save_scan(layers.restored, "saved.zarr")
    assert np.array_equal(open_scan("saved.zarr"), scanmend.restore(image, damage()))


def test_all_layers_of_a_start_can_be_handed_to_the_rest():
    rest = DEFAULT[4:].apply(scene(), damage(), layers=DEFAULT[:4].apply(scene(), damage()))
    assert np.array_equal(rest.restored, scanmend.restore(scene(), damage()))


def test_given_sources_are_in_the_scans_coordinates():
    image = scene(200, 300)
    hole = disc(200, 300, 8, (0.7, 0.7))
    start = GROSSAUER[:4].apply(image, hole)
    ending = Pipeline(stages.PoissonBlend()).apply(image, hole, layers=start)
    assert np.array_equal(ending.restored, scanmend.restore(image, hole, GROSSAUER[:4] + stages.PoissonBlend()))


@pytest.mark.parametrize("radius", [10, 90])
def test_a_given_structure_steers_the_fill_even_of_a_thick_hole(radius):
    hole = disc(256, 256, radius)
    structure = np.where(disc(256, 256, 0.6 * radius), 150.0, 90.0)
    image = np.where(hole | (np.arange(256) % 64 < 4), 200, 90).astype(np.uint8)
    result = Pipeline(stages.Assembly(), tile=64).apply(image, hole, layers={"structure": structure}).restored
    assert result[128, 128] == 150


def test_a_given_structure_may_lack_the_hole_and_goes_with_a_donor():
    structure = np.where(damage()[..., None], np.nan, DEFAULT[:1].apply(scene(), damage()).structure)
    layers = DEFAULT.apply(scene(), damage(), layers={"structure": structure}, donor=landscape(90, 90))
    assert error(layers.restored.values, scene(), damage()) < 0.5 * scene().std()


def test_each_frame_of_a_stack_gets_its_own_layer():
    stack = xr.DataArray(np.stack([scene(), scene()]), dims=("time", "y", "x", "channel"))
    labels = xr.DataArray(np.stack([np.zeros((96, 112), int), np.eye(96, 112, dtype=int)]), dims=("time", "y", "x"))
    Pipeline(Spy(layer="segments")).apply(stack, damage(), layers={"segments": labels}).compute()
    assert sorted(each.max() for each in SEEN) == [1, 2]


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ({"segmets": np.ones((96, 112), int)}, "did you mean 'segments'"),
        ({"segments": np.ones((9, 112), int)}, r"shape \(9, 112\), where \(96, 112\)"),
        ({"segments": np.ones((96, 112))}, "float64, where whole numbers"),
        ({"image": scene()}, "the scan itself"),
        ({"sources": np.ones((96, 112, 2), int)}, "stage 4, PatchMatch, would replace the given layer 'sources'"),
        ([scene()], "must be a dict"),
    ],
)
def test_a_bad_layer_names_its_cause(layers, cause):
    with pytest.raises(InputError, match=cause):
        DEFAULT.apply(scene(), damage(), layers=layers)


@pytest.mark.parametrize(("context", "runs"), [(None, 2), (160, 1)])
def test_one_context_lets_a_sweep_share_its_start(context, runs):
    class Wide(stages.Assembly):
        context = 160

    pipelines = [Pipeline(Spy(), stages.LocalWiener(), end) for end in (stages.Assembly(), Wide())]
    results = [each.apply(scene(), damage(), context=context).restored for each in pipelines]
    dask.compute(*results)
    scanmend.save_scans(dict(zip(("a.png", "b.png"), results, strict=True)))
    assert len(SEEN) == 2 * runs
    with pytest.raises(InputError, match="context must be a whole number from 160 up"):
        pipelines[1].apply(scene(), damage(), context=100)


def test_a_notebook_gets_a_table_in_which_the_users_text_stays_text():
    table = (DEFAULT + Spy(layer="<script>"))._repr_html_()
    assert table.count("<tr>") == 7 and "texture, sources, misfit" in table and "anchor=0.005" in table
    assert "<script>" not in table and table.count("&lt;script&gt;") == 2


def test_the_package_reports_its_version():
    assert scanmend.__version__ == version("scanmend")
