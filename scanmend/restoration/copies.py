"""This module reads and writes the file in which the editor says where pixels are to be copied from."""

import json
from pathlib import Path

import numpy as np

from scanmend.arrays import Ints
from scanmend.errors import InputError
from scanmend.io.formats.reading import reading
from scanmend.io.storage.location import Location
from scanmend.io.storage.work_folder import staged

FORMAT = "scanmend copies"
FORMAT_VERSION = 1


def write_copies(path: Path, copies: Ints) -> None:
    document = {"format": FORMAT, "version": FORMAT_VERSION, "runs": copies.tolist()}
    with staged(path) as file:
        file.write_text(json.dumps(document, separators=(",", ":")) + "\n", encoding="ascii")


def read_copies(path: Location) -> Ints:
    """Read a row for each run of pixels: its y, first x and length, and the y and x of its source less its own."""
    with reading(path):
        data = Path(path).read_bytes()
    try:
        document = json.loads(data)
        name = document["format"]
        version = document["version"]
        runs = np.array(document["runs"], np.int32).reshape(len(document["runs"]), 5)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        name = None
    if name != FORMAT:
        raise InputError(f"{path} is not a scanmend file of copies")
    if version != FORMAT_VERSION:
        raise InputError(f"{path} is of version {version!r}, which needs a newer scanmend")
    return runs.astype(np.int64)
