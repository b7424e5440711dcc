"""The Zarr library, imported at its first use. That takes a tenth of the time in which a small picture is restored."""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["zarr"]


class _LazyZarr:
    """`importlib.util.LazyLoader` would do, but is not safe under threads before Python 3.12."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("zarr"), name)


if TYPE_CHECKING:
    import zarr
else:
    zarr = _LazyZarr()
