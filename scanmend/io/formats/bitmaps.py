"""Pillow decodes BMP and GIF files whole. Its plugins are called directly, since Image.open refuses big pictures."""

from pathlib import Path

import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, Image

from scanmend.io.metadata.picture import Attrs, Picture, blob_attrs, check_rgba_size, choose_page, layout
from scanmend.io.storage.location import Location
from scanmend.io.storage.spool import from_array


def read_bmp(path: Location, page: int | None) -> Picture:
    choose_page(path, 1, page)
    with Path(path).open("rb") as file:
        header = file.read(138)
        attrs: Attrs = {}
        if int.from_bytes(header[14:18], "little") == 124 and header[70:74] == b"DEBM":  # an embedded profile
            start, size = (int.from_bytes(header[at : at + 4], "little") for at in (126, 130))
            file.seek(14 + start)
            attrs = blob_attrs(icc=file.read(min(size, 2**26)))
        file.seek(0)
        image = BmpImagePlugin.BmpImageFile(file)
        if all(sizes := image.info.get("dpi", (0, 0))):
            attrs["resolution"] = [*(round(size * 39.3701) / 100 for size in sizes), "cm"]
        return _picture(path, image, attrs)


def read_gif(path: Location, page: int | None) -> Picture:
    with Path(path).open("rb") as file:
        image = GifImagePlugin.GifImageFile(file)
        check_rgba_size(path, *image.size)
        image.seek(choose_page(path, image.n_frames, page))
        return _picture(path, image, blob_attrs(comment=image.info.get("comment")))


def _picture(path: Location, image: Image.Image, attrs: Attrs) -> Picture:
    check_rgba_size(path, *image.size)
    if image.mode == "P":
        table = np.reshape(image.getpalette() or [], (-1, 3)).tolist()
        if (clear := image.info.get("transparency")) is not None:
            table = [[*colour, 255 * (index != clear)] for index, colour in enumerate(table)]
        attrs = attrs | {"palette": table}
        image = image.convert("RGB" if clear is None else "RGBA")
    elif image.mode == "L" and image.has_transparency_data:
        image = image.convert("LA")
    raster = from_array(path, np.array(image.convert("L")) > 0 if image.mode == "1" else np.array(image))
    return Picture(raster, attrs | layout("rgb" if raster.shape[2] > 2 else "grey", raster.shape[2]))
