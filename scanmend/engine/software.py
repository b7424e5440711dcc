"""This module names the software and the processor that make a result."""

import functools
import hashlib
import platform
from importlib.metadata import version
from pathlib import Path

from scanmend.errors import InputError

LIBRARIES = (
    "numpy",
    "numba",
    "llvmlite",
    "scipy",
    "dask",
    "zarr",
    "tifffile",
    "imagecodecs",
    "isal",
    "pyvips",
    "pillow",
    "onnxruntime",
)
DECIDING = ("numpy", "numba", "llvmlite", "scipy", "onnxruntime")  # the libraries whose versions can change a pixel
_FILES = sorted(file for kind in ("py", "onnx") for file in Path(__file__).parents[1].rglob(f"*.{kind}"))
# Taken at import, since an upgrade changes the files but not the process that is running.
SOURCE_SHA256 = hashlib.sha256(b"".join(file.read_bytes() for file in _FILES)).hexdigest()


@functools.cache
def signature() -> str:
    """Return a text that is equal in two processes if their software gives the same results."""
    libraries = ", ".join(f"{name} {version(name)}" for name in DECIDING)
    return f"scanmend {version('scanmend')} ({SOURCE_SHA256[:12]}), {libraries}"


def check_signature(client: str) -> None:
    """Refuse to run a task if the process that made it has another signature than this one."""
    if client != signature():
        raise InputError(f"a worker has {signature()}, but the client has {client}; install the same on both")


@functools.cache
def agents() -> dict[str, str]:
    """Describe this process's software and processor, for the field `agents` of a record."""
    from llvmlite.binding import get_host_cpu_name

    return {
        "scanmend": version("scanmend"),
        "scanmend_source_sha256": SOURCE_SHA256,
        "python": platform.python_version(),
        **{name: version(name) for name in LIBRARIES},
        "system": platform.system(),
        "processor": f"{platform.machine()} {get_host_cpu_name()}",
    }
