"""This module holds every use of a private name of Dask or xarray.

Each function falls back on a public name if the private one is gone, and `tests/engine/test_internals.py` then fails.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import dask
import dask.array as da

DEEPEST_WRAPPING = 8


def uses_array_expressions() -> bool:
    """Tell whether `dask.array` builds expressions in place of graphs. Dask decides that once, when it is imported."""
    enabled = getattr(da, "array_expr_enabled", None) or getattr(da, "_array_expr_enabled", None)
    return bool(enabled() if enabled else dask.config.get("array.query-planning", False))


def wrapped_arrays(arrays: Sequence[da.Array]) -> Iterator[Any]:
    """Yield the objects that `dask.array.from_array` put into the arrays' graphs, and all that those wrap in turn."""
    layers = {name: layer for array in arrays for name, layer in array.dask.layers.items()}
    for layer in layers.values():
        for node in layer.values() if layer.is_materialized() and len(layer) == 1 else ():
            wrapper = getattr(node, "value", node)
            for _ in range(DEEPEST_WRAPPING):
                if wrapper is not None:
                    yield wrapper
                    wrapper = _unwrapped(wrapper)


def _unwrapped(wrapper: Any) -> Any:
    """Return what one of xarray's lazy wrappers holds. Only the innermost one, around a Zarr array, hides it."""
    if hasattr(wrapper, "_array"):
        return wrapper._array
    if type(wrapper).__module__.startswith("xarray.") and hasattr(wrapper, "get_array"):
        return wrapper.get_array()
    return getattr(wrapper, "array", None)
