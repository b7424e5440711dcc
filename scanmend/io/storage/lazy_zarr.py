"""This imports Zarr at its first use, because the import takes a tenth of the time of restoring a small picture."""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["zarr"]


class _LazyZarr:
    """This stands in for the module. `importlib.util.LazyLoader` is not safe under threads before Python 3.12."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("zarr"), name)


if TYPE_CHECKING:
    import zarr
else:
    zarr = _LazyZarr()
