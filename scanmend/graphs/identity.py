"""Telling whether a pipeline would give the same pixels as before. Dask's tokens cannot: they ignore code."""

import functools
import hashlib
import inspect
from importlib.metadata import version
from pathlib import Path

from scanmend.graphs.pipeline import Pipeline


def identity(pipeline: Pipeline) -> str:
    """A hash of the parameters, the source of this package and of the user's own stages, and the compiler's version."""
    digest = hashlib.sha256(f"{pipeline!r} {version('numba')} {version('numpy')}".encode() + _package_digest())
    for stage in pipeline.stages:
        for kind in type(stage).__mro__:
            for member in vars(kind).values():
                file = Path(member.__code__.co_filename) if inspect.isfunction(member) else None
                if file is not None and file.is_file():
                    digest.update(file.read_bytes())
    return digest.hexdigest()


@functools.cache
def _package_digest() -> bytes:
    return hashlib.sha256(
        b"".join(file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
    ).digest()
