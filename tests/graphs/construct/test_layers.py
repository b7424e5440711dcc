"""A layer of the user's own is as good as ours."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
from pictures import damage, scene

from scanmend import InputError, Pipeline, stages
from scanmend.stages import LayerType

TYPES = {
    "labels": LayerType(dtype=np.int16, channels=0, units="none", outside=-7),
    "itself": LayerType(dtype=np.int32, channels=2, units="position", outside=-1),
    "copy": LayerType(outside="scan"),
    "counts": LayerType(dtype=np.int64, units="none", length=3),
}


@dataclass(frozen=True, kw_only=True)
class Declared(stages.Stage):
    gives = tuple(TYPES)

    def layer_type(self, name):
        return TYPES[name]

    def run(self, window):
        places = np.moveaxis(np.indices(window.hole.shape), 0, 2)
        return {"labels": 5 * window.hole, "itself": places, "copy": window["image"], "counts": [1, 2]}


def test_declared_layers_have_their_type_units_and_value_outside():
    image, mask = scene(200, 500, dtype=np.uint16), damage(200, 500) & (np.arange(500) < 150)
    pipeline = Pipeline(Declared(), stages.SteeredDiffusion(layer="image"), tile=64)
    layers = pipeline.apply(da.from_array(image, 90), mask).compute()
    assert layers.labels.dtype == np.int16 and (layers.labels.values[mask] == 5).all() and layers.labels[0, -1] == -7
    assert np.array_equal(layers.itself.values[mask], np.argwhere(mask)) and (layers.itself[0, -1] == -1).all()
    assert np.array_equal(layers["copy"].values[~mask], image[~mask])
    assert layers.counts.values.tolist() == [layers.windows, 2 * layers.windows, 0]


def test_an_impossible_type_is_refused():
    with pytest.raises(InputError, match="channels=2"):
        LayerType(units="position")
