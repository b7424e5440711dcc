"""Repair dust, scratches, tears and unwanted objects in images of any size.

The names in `__all__` here and in `scanmend.stages` are public. Everything else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from scanmend.errors import InputError, ScanWarning

if TYPE_CHECKING:
    from scanmend import stages
    from scanmend.graphs.declare.named import get_pipeline
    from scanmend.graphs.declare.pipeline import Pipeline
    from scanmend.graphs.declare.restore import restore
    from scanmend.graphs.detection.detect import detect
    from scanmend.io.infrared import open_infrared
    from scanmend.io.mask import open_mask
    from scanmend.io.save import save_scan, save_scans
    from scanmend.io.scan import open_scan, open_stack
    from scanmend.viewing.show import show

    __version__: str

__all__ = [
    "InputError",
    "Pipeline",
    "ScanWarning",
    "detect",
    "get_pipeline",
    "open_infrared",
    "open_mask",
    "open_scan",
    "open_stack",
    "restore",
    "save_scan",
    "save_scans",
    "show",
    "stages",
]

# Dask, xarray, Zarr and Numba take over a second to import, so each name is imported at its first use.
_HOMES = {
    "Pipeline": "graphs.declare.pipeline",
    "detect": "graphs.detection.detect",
    "get_pipeline": "graphs.declare.named",
    "open_infrared": "io.infrared",
    "open_mask": "io.mask",
    "open_scan": "io.scan",
    "open_stack": "io.scan",
    "restore": "graphs.declare.restore",
    "save_scan": "io.save",
    "save_scans": "io.save",
    "show": "viewing.show",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("scanmend")
    if name == "stages":
        return importlib.import_module("scanmend.stages")
    if name in _HOMES:
        return getattr(importlib.import_module(f"scanmend.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'scanmend' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
