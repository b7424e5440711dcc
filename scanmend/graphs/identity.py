"""Telling whether a pipeline would give the same pixels as before. Dask's tokens cannot: they ignore code."""

import functools
import hashlib
from importlib.metadata import version
from pathlib import Path

from scanmend.graphs.description import describe
from scanmend.graphs.pipeline import Pipeline


def identity(pipeline: Pipeline) -> str:
    """A hash of the parameters, the source of this package and of the user's own stages, and the compiler's version."""
    facts = describe(pipeline), version("numba"), version("numpy")
    return hashlib.sha256(ascii(facts).encode() + package_digest()).hexdigest()


@functools.cache
def package_digest() -> bytes:
    files = sorted(file for kind in ("py", "onnx") for file in Path(__file__).parents[1].rglob(f"*.{kind}"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
