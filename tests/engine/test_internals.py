"""The private names of Dask and xarray that scanmend uses. If a `still` test fails, mend `engine/internals.py`."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from xarray.backends.zarr import ZarrArrayWrapper

from scanmend.engine import internals

FLAGS = ("array_expr_enabled", "_array_expr_enabled")


@pytest.fixture
def opened():
    xr.Dataset({"scan": (("y", "x"), np.ones((4, 4)))}).to_zarr("a.zarr", consolidated=False)
    return xr.open_zarr("a.zarr", consolidated=False).scan.data


def test_dask_still_says_whether_it_uses_array_expressions():
    assert any(callable(getattr(da, name, None)) for name in FLAGS)
    assert not internals.uses_array_expressions()


def test_without_that_the_configuration_says_it(monkeypatch):
    for name in FLAGS:
        monkeypatch.setattr(da, name, None, raising=False)
    assert not internals.uses_array_expressions()
    with dask.config.set({"array.query-planning": True}):
        assert internals.uses_array_expressions()


def test_xarray_still_holds_a_zarr_array_under_its_private_name(opened):
    *_, wrapper, array = internals.wrapped_arrays([opened])
    assert isinstance(array, zarr.Array)
    assert wrapper._array is array


def test_without_that_its_method_gives_the_array(opened, monkeypatch):
    *_, wrapper, array = internals.wrapped_arrays([opened])
    del wrapper._array
    monkeypatch.setattr(ZarrArrayWrapper, "get_array", lambda self: array)
    assert list(internals.wrapped_arrays([opened]))[-1] is array
