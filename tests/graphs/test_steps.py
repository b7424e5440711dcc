"""A window's work is described once, and stages are treated by what they declare."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from editing import brush, editing
from pictures import disc, landscape, reduced, scene

import scanmend
from scanmend import InputError, Pipeline, ScanWarning, get_pipeline, open_mask, open_scan, save_scan, stages
from scanmend.graphs.tasks import steps

THICK = disc(256, 256, 100)  # for tiles of 64 pixels


@dataclass(frozen=True, kw_only=True)
class Mean(stages.Filler):
    """Fills with the mean of the sources."""

    layer: str = "image"

    def fill(self, values, window):
        return np.where(window.hole[..., None], values[window.source].mean(axis=0), values)


def test_computing_saving_and_the_editor_run_the_same_steps(monkeypatch):
    calls = []

    def traced(function, *arguments):
        calls.append(type(arguments[0]).__name__ if function.__name__ == "run_stage" else function.__name__)
        return function(*arguments)

    for function in (steps.load, steps.run_stage, steps.finish):
        monkeypatch.setattr(steps, function.__name__, partial(traced, function))
    pipeline = get_pipeline("default")
    save_scan(scene(), "scan.png")
    with editing(pipeline="default") as editor:
        editor.act(brush((40, 40)))
        shown = editor.preview()
        save_scan(editor.mask(), "mask.png")
    restored = pipeline.apply(open_scan("scan.png"), open_mask("mask.png")).restored
    assert np.array_equal(restored.compute(), shown)
    save_scan(restored, "saved.zarr")
    assert np.array_equal(open_scan("saved.zarr"), shown)
    assert calls == ["load", *(type(stage).__name__ for stage in pipeline.stages), "finish"] * 3


def test_a_lazy_layer_has_one_task_for_each_step_of_each_window():
    mask = np.zeros((64, 256), bool)
    mask[30, 30::128] = True
    pipeline = Pipeline(*get_pipeline("default").stages, tile=128)
    graph = dict(pipeline.apply(scene(64, 256), mask).restored.data.dask)
    counts = Counter(key[0].partition("-")[0] for key in graph if isinstance(key, tuple))
    for step in steps.window_steps(pipeline.stages, refined=False, has_references=False):
        assert counts[step.name] == 2


def test_a_fill_is_corrected_to_the_guide_unless_a_stage_follows_it():
    class Follower(Mean):
        follows_guide = True

    truth = landscape()
    hole = disc(200, 240, 40)
    corrected, untouched = (
        scanmend.restore(truth, hole, Pipeline(stage), guide=reduced(truth, 8))[hole] for stage in (Mean(), Follower())
    )
    assert np.ptp(untouched, axis=0).max() == 0
    assert abs(corrected - truth[hole].astype(int)).mean() < 0.8 * abs(untouched - truth[hole].astype(int)).mean()


def test_a_donors_texture_is_offered_only_to_a_stage_that_searches_it():
    class Borrower(Mean):
        searches_donor = True

        def fill(self, values, window):
            return np.where(window.hole[..., None], values[window["donor"]].mean(axis=0), values)

    hole = disc(96, 112, 10)
    donor = np.full((70, 70, 3), (250, 5, 5), np.uint8)
    assert (scanmend.restore(scene(), hole, Pipeline(Borrower()), donor=donor)[hole] == (250, 5, 5)).all()
    with pytest.warns(ScanWarning, match="the donor is not used"):
        scanmend.restore(scene(), hole, Pipeline(Mean()), donor=donor)


@pytest.mark.parametrize("grain", [True, False])
def test_a_thick_hole_gets_detail_only_from_a_stage_that_gives_grain(grain):
    class Copier(stages.Stage):
        gives = ("image", "sources")
        gives_grain = grain

        def run(self, window):
            known = np.argwhere(window.source)
            sources = known[window.rng().integers(len(known), size=window.hole.shape)]
            return {"image": Mean().fill(window["image"], window), "sources": sources}

    noise = np.random.default_rng(0).normal(128, 12, THICK.shape).astype(np.uint8)
    result = scanmend.restore(noise, THICK, Pipeline(Copier(), tile=64))
    spread = result[disc(256, 256, 40)].std()
    assert spread > 6 if grain else spread < 1


@pytest.mark.parametrize("first", [Mean(), stages.PatchMatch(layer="image")])
def test_a_stage_that_refines_a_coarse_fill_takes_the_place_of_the_built_in_refinement(first):
    layers = []

    class Darkener(Mean):
        refines_coarse_fill = True

        def fill(self, values, window):
            layers.append(set(window.layers))
            return np.where(window.hole[..., None], values.min(), values) if "coarse" in window else values

    image = np.where(THICK | (np.arange(256) % 7 > 0), 200, 90).astype(np.uint8)
    result = scanmend.restore(image, THICK, Pipeline(first, Darkener(), tile=64))
    assert (result[THICK & ~disc(256, 256, 96)] < 170).all()
    assert {"image", "coarse", *({"sources"} & set(first.gives))} in layers


def test_the_stages_that_refine_must_make_a_pipeline():
    class Refiner(Mean):
        refines_coarse_fill = True

    with pytest.raises(InputError, match=r"stage 2, Refiner, needs the layer 'structure'.*refines a coarse fill"):
        Pipeline(stages.LocalWiener(), Refiner(layer="structure"), stages.Assembly()).apply(scene(), disc(96, 112, 9))


def test_the_projected_memory_goes_by_what_the_stages_declare():
    class Hungry(Mean):
        def peak_bytes(self, pixels, hole_pixels, channels):
            return super().peak_bytes(pixels, hole_pixels, channels) + 2**30

    usual, hungry = (Pipeline(Mean(), stage).apply(scene(), disc(96, 112, 9)) for stage in (Mean(), Hungry()))
    assert hungry.worker_bytes == usual.worker_bytes + 2**30
