"""This module reads and writes the axes along which a TIFF's pages lie, as OME, ImageJ and tifffile describe them."""

import json
import math
import re
import uuid
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
import xarray as xr

from scanmend.engine.stacks import TIME_NAMES
from scanmend.errors import warn
from scanmend.io.formats.tiff import tags
from scanmend.io.metadata import description
from scanmend.io.metadata.picture import Attrs, Pages, Picture
from scanmend.io.storage.location import Location

NAMES = {"T": "time", "Z": "z", "C": "c"}
UNITS = {"µm": "micrometer", "nm": "nanometer", "mm": "millimeter", "cm": "centimeter", "m": "meter", "Å": "angstrom"}
UNITS |= {"s": "second", "ms": "millisecond", "min": "minute", "h": "hour"}
IMAGEJ_UNITS = {"micron": "µm", "um": "µm", "\\u00B5m": "µm", "sec": "s"}
STEPS = {"time": ("TimeIncrement", "s"), "z": ("PhysicalSizeZ", "µm"), "y": ("PhysicalSizeY", "µm")}
STEPS |= {"x": ("PhysicalSizeX", "µm")}


def with_axes(path: Location, pages: Sequence[Any], pictures: list[Picture]) -> Pages:
    """Arrange a TIFF's pages along the axes that its description names, or else along one axis, "page"."""
    first = pages[0]
    plain = Pages(pictures, {"page": len(pages)})
    if not (first.is_ome or first.is_imagej or first.is_shaped):
        return plain
    series = first.parent.series[0]
    sizes = {axis: size for axis, size in zip(series.axes, series.shape, strict=True) if axis not in "YXS"}
    offsets = [page and page.offset for page in series] if math.prod(sizes.values()) == len(pages) else []
    if first.is_ome and len(set(re.findall(r"<(?:\w+:)?UUID\b[^>]*>([^<]*)", first.description))) > 1:
        warn(f"{path} is one file of several; its OME description is of them all, and is not kept")
        return plain
    if tags.IMAGEJ in first.tags:
        warn(f"{path}: ImageJ's labels, colour tables and overlays are not kept")
    text = description.FILE_NAME.sub(b"", first.description.encode()).decode()
    attrs: Attrs = {"description": text} if first.is_ome or first.is_imagej else {}
    if offsets != [page.offset for page in pages] or not sizes.keys() <= NAMES.keys():
        return plain._replace(attrs=attrs)
    steps, names = _ome_facts(text) if first.is_ome else (_imagej_steps(first), [])
    if "y" in steps and "x" in steps and steps["y"]["unit"] == steps["x"]["unit"]:
        attrs["pixel_size"] = [steps["y"]["scale"], steps["x"]["scale"], steps["x"]["unit"]]
    named = {NAMES[axis]: size for axis, size in sizes.items()}
    attrs |= {"frame_axes": own} if (own := {dim: steps[dim] for dim in named if dim in steps}) else {}
    coords = {"c": xr.Variable("c", names)} if all(names) and len(names) == named.get("c") else {}
    return Pages(pictures, named, attrs, coords)


def _ome_facts(text: str) -> tuple[dict[str, Attrs], list[str]]:
    pixels = ElementTree.fromstring(text).find(".//{*}Pixels")
    if pixels is None:
        return {}, []
    steps = {
        dim: {"scale": float(pixels.attrib[name]), "unit": UNITS.get(pixels.get(f"{name}Unit", unit))}
        for dim, (name, unit) in STEPS.items()
        if name in pixels.attrib
    }
    return steps, [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]


def _imagej_steps(page: Any) -> dict[str, Attrs]:
    facts = page.parent.imagej_metadata or {}
    space, time = (UNITS.get(IMAGEJ_UNITS.get(u, u)) for u in (facts.get("unit", ""), facts.get("tunit", "s")))
    sizes = {"z": facts.get("spacing"), "time": facts.get("finterval")}
    sizes |= {dim: 1 / count for dim, count in zip("xy", page.resolution, strict=True) if space and count}
    return {dim: {"scale": float(n), "unit": time if dim == "time" else space} for dim, n in sizes.items() if n}


def ome_letters(sizes: dict[str, int]) -> str | None:
    """Return OME's letters for these axes, or None if OME cannot express them."""
    letters = "".join("T" if dim.lower() in TIME_NAMES else {"z": "Z", "c": "C"}.get(dim.lower(), "?") for dim in sizes)
    return letters if "?" not in letters and len(set(letters)) == len(letters) else None


def ome_description(
    sizes: dict[str, int], shape: tuple[int, ...], dtype: np.dtype[Any], attrs: Attrs, names: Sequence[str]
) -> str:
    """Return the OME-XML for pages of this (y, x, channel) shape that lie along the axes in `sizes`."""
    letters = ome_letters(sizes) or ""
    symbols = {name: symbol for symbol, name in UNITS.items()}
    axes = attrs.get("frame_axes", {})
    steps = {NAMES[letter]: axes[dim] for letter, dim in zip(letters, sizes, strict=True) if dim in axes}
    if "pixel_size" in attrs:
        *sides, unit = attrs["pixel_size"]
        steps |= {dim: {"scale": side, "unit": unit} for dim, side in zip("yx", sides, strict=True)}
    facts: dict[str, Any] = {"Channel": {"Name": list(names)}} if names else {}
    for dim, step in steps.items():
        if dim in STEPS and step.get("unit") in symbols:
            facts |= {STEPS[dim][0]: step.get("scale", 1.0), f"{STEPS[dim][0]}Unit": symbols[step["unit"]]}
    # tifffile would make up an identifier, and the same command must give the same bytes.
    identifier = uuid.uuid5(uuid.NAMESPACE_OID, json.dumps([sizes, list(map(int, shape)), facts]))
    document = tifffile.OmeXml(UUID=f"urn:uuid:{identifier}", Creator="scanmend")
    samples = shape[2] > 1
    stored = (math.prod(sizes.values()), 1, 1, shape[0], shape[1], shape[2])
    whole = (*sizes.values(), *shape[: 2 + samples])
    document.addimage(dtype, whole, stored, axes=f"{letters}YX{'S' * samples}", **facts)
    return str(document.tostring(declaration=True))
