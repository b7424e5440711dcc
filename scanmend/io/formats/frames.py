"""Pillow reads the later frames of PNG and WebP animations, which it has to compose from the earlier ones."""

from pathlib import Path

import numpy as np
from PIL import PngImagePlugin, WebPImagePlugin

from scanmend.engine.rasters import Raster
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import from_array


def read_frame(path: Location, index: int) -> Raster:
    # The plugins are called directly, because Image.open refuses big pictures even if they are valid.
    with Path(path).open("rb") as file:
        header = file.read(25)
        if header.startswith(b"\x89PNG") and header[24] == 16:
            raise ValueError("of a 16-bit animation only the first frame can be read")
        file.seek(0)
        image = WebPImagePlugin.WebPImageFile(file) if header.startswith(b"RIFF") else PngImagePlugin.PngImageFile(file)
        image.seek(index)
        return from_array(path, np.array(image.convert("RGBA" if image.has_transparency_data else "RGB")))
