"""This module has the picture that `show` returns."""

import io
import os
from collections.abc import Collection
from dataclasses import dataclass

from PIL import Image

from scanmend.arrays import Pixels
from scanmend.io.save import save_stacks
from scanmend.io.stack import Stack
from scanmend.io.storage.location import Location


@dataclass(frozen=True, eq=False, repr=False)
class Picture:
    """This is an 8-bit RGB picture that a notebook displays. It is never saved over the `inputs` that it shows."""

    pixels: Pixels
    inputs: Collection[Location]

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the picture in the format that the path's suffix names, as `scanmend.save_scan` does."""
        save_stacks({Location.of(path): Stack.of(self.pixels)}, overwrite=overwrite, inputs=self.inputs)

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        Image.fromarray(self.pixels).save(file, "PNG")
        return file.getvalue()

    def __repr__(self) -> str:
        return (
            f"<picture of {self.pixels.shape[1]}x{self.pixels.shape[0]} pixels; outside a notebook, call .save(path)>"
        )
