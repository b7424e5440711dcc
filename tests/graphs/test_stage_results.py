"""What a stage returns is checked, and what it is shown is current."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
from pictures import damage, disc, scene

from scanmend import InputError, Pipeline, get_pipeline, restore, stages

DEFAULT = get_pipeline("default")


@dataclass(frozen=True, kw_only=True)
class Foreign(stages.Filler):
    function: Callable
    layer: str = "image"

    def fill(self, values, window):
        return self.function(values, window.hole[..., None])


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda values, hole: (255 * values).astype(np.uint8), "as uint8, where floats with white at about 1"),
        (lambda values, hole: values > 0.5, "as bool"),
        (lambda values, hole: values + 0j, "as complex64, where float32"),
        (lambda values, hole: None, "as object"),
        (lambda values, hole: 255 * values, "white is about 1"),
        (lambda values, hole: np.where(hole, 255 * values, values), "values of up to"),
        (lambda values, hole: values / 255, "multiplied by 0.00392"),
        (lambda values, hole: values.transpose(2, 0, 1), r"shape \(3, 96, 112\), where \(96, 112, 3\)"),
    ],
)
def test_a_wrong_result_names_the_stage_and_what_was_expected(function, cause):
    with pytest.raises(InputError, match=f"stage Foreign gave 'image' .*{cause}"):
        restore(scene(), damage(), Pipeline(Foreign(function=function)))


def test_a_texture_in_the_scans_units_is_blamed_on_its_own_stage():
    stage = Foreign(layer="texture", function=lambda values, hole: 255 * values)
    with pytest.raises(InputError, match="stage Foreign gave 'texture'"):
        restore(scene(), damage(), DEFAULT[:2] + stage + stages.Assembly())


def test_labels_must_be_whole_numbers_and_a_result_a_dict():
    class Labels(stages.Stage):
        gives = ("segments",)

        def run(self, window):
            return {"segments": window["image"][..., 0]}

    class Bare(stages.Stage):
        def run(self, window):
            return window["image"]

    with pytest.raises(InputError, match=r"stage Labels gave 'segments' as float32 .* whole numbers"):
        restore(scene(), damage(), DEFAULT.replace(2, Labels()))
    with pytest.raises(InputError, match="stage Bare returned a ndarray, where a dict"):
        restore(scene(), damage(), Pipeline(Bare()))


@pytest.mark.parametrize("outside", [0, np.nan, 1e9])
def test_only_the_hole_of_a_result_has_to_make_sense(outside):
    stage = Foreign(function=lambda values, hole: np.where(hole, values.astype(float), outside))
    plain = Foreign(function=lambda values, hole: values)
    assert np.array_equal(restore(scene(), damage(), Pipeline(stage)), restore(scene(), damage(), Pipeline(plain)))


def test_a_faint_structure_of_a_signed_pattern_is_no_mistake():
    class Faint(stages.LocalWiener):
        def run(self, window):
            return {"structure": window["image"] / 100, "texture": 0.99 * window["image"]}

    stripes = np.tile(np.float32([-1, 1]), (96, 56))
    assert restore(stripes, damage(), Pipeline(Faint(), stages.Assembly())).min() == -1


def test_poisson_blending_takes_the_step_out_of_a_fill_without_sources():
    y, x = np.mgrid[:64, :64]
    hole = disc(64, 64, 12)
    truth = np.float32(0.2 + 0.006 * y + 0.003 * x + 0.1 * disc(64, 64, 5))
    too_bright = Foreign(function=lambda values, hole: truth[..., None] + 0.1 * hole)
    result = restore(truth, hole, Pipeline(too_bright, stages.PoissonBlend(layer="image", anchor=0)))
    assert abs(result - truth).max() < 0.002


def test_poisson_blending_ignores_the_misfit_and_sources_of_a_fill_that_was_replaced():
    stripes = Foreign(
        layer="texture", function=lambda values, hole: np.where(hole, np.arange(112)[:, None] % 2 / 9, values)
    )
    hole = disc(96, 112, 12)
    after_search = restore(scene(), hole, DEFAULT[:4] + stripes + DEFAULT[4])
    assert np.array_equal(after_search, restore(scene(), hole, DEFAULT[:3] + stripes + DEFAULT[4]))


@pytest.mark.parametrize(
    ("between", "visible"),
    [
        (stages.RegionGrowing(), {"misfit", "sources"}),
        (stages.GinzburgLandau(), {"sources"}),
        (stages.LocalSynthesis(), {"sources"}),
        (stages.SteeredDiffusion(layer="texture"), set()),
    ],
)
def test_a_misfit_is_shown_only_while_it_describes_the_fill(between, visible):
    seen = set()

    class Watcher(stages.Assembly):
        def run(self, window):
            seen.update(window.layers)
            return super().run(window)

    restore(scene(), damage(), DEFAULT[:4] + between + Watcher())
    assert seen & {"misfit", "sources"} == visible
    seen.clear()
    Pipeline(between, Watcher()).apply(
        scene(), damage(), layers=DEFAULT[:4].apply(scene(), damage()).drop_vars(["segments", "sources"])
    ).compute()
    assert ("misfit" in seen) == ("misfit" in visible)
