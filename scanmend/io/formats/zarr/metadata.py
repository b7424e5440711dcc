"""This module writes the JSON documents that make an output's chunks an OME-Zarr 0.5 image, which xarray opens too."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from scanmend.engine.stacks import TIME_NAMES
from scanmend.io.formats.zarr.coordinates import channel_names, coordinate_files
from scanmend.io.formats.zarr.reader import FORMAT_VERSION, NO_DATA
from scanmend.io.metadata.picture import Attrs
from scanmend.io.storage.chunks import ChunkFiles
from scanmend.io.storage.location import Location
from scanmend.io.storage.partial_store import PartialStore


def stored_dims(sizes: Mapping[str, int]) -> list[str]:
    """Order the dimensions as OME wants: time, channel, space. OME has room for two frame axes, one being time."""
    frames = sorted(sizes, key=lambda dim: dim.lower() not in TIME_NAMES)
    before = len(frames) > 1 or any(dim.lower() in TIME_NAMES for dim in frames)
    return [*frames[:before], "channel", *frames[before:], "y", "x"]


def chunk_keys(sizes: Mapping[str, int]) -> list[str]:
    """Return the pattern of each frame's chunk names, with a placeholder each for the row and the column."""
    places = (dict(zip(sizes, place, strict=True)) for place in np.ndindex(*sizes.values()))
    return ["/".join(["c", *(str(at.get(dim, 0)) for dim in stored_dims(sizes)[:-2]), "{}", "{}"]) for at in places]


def level_path(level: int, count: int) -> str:
    """Return the path of a level's array. Each has its own group, as xarray allows one size for a dimension."""
    return f"level{level}/image" if count > 1 else "image"


def write_metadata(
    store: PartialStore,
    output: Location,
    levels: Sequence[ChunkFiles],
    attrs: Attrs,
    sizes: Mapping[str, int],
    coords: Mapping[str, xr.Variable],
) -> dict[str, int]:
    """Write all the store's metadata, and return the size of each file by its name.

    The root's document is written last, so that nothing opens the store as a scan before it is complete.
    """
    group: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": {}}
    files = coordinate_files(output, coords)
    dims = stored_dims(sizes)
    documents = {level_path(0, len(levels)).removesuffix("image") + name: data for name, data in files.items()}
    own = dict(attrs.get("zarr_attrs") or {})
    own |= {"missing_value": attrs["nodata"]} if "nodata" in attrs and not own.keys() & {*NO_DATA} else {}
    labels = " ".join(name for name in coords if name not in dims and f"{name}/zarr.json" in files)
    for number, level in enumerate(levels):
        array = level.metadata(own | ({"coordinates": labels} if labels and not number else {}))
        documents[f"{level_path(number, len(levels))}/zarr.json"] = _json(_with_frames(array, dims, sizes))
        if len(levels) > 1:
            documents[f"level{number}/zarr.json"] = json.dumps(group).encode()
    ome = {"version": "0.5", "multiscales": [_multiscale(dims, attrs, len(levels))]} | _display(
        levels[0], attrs, coords
    )
    group["attributes"] = attrs.get("zarr_group_attrs", {}) | ({"ome": ome} if len(dims) <= 5 else {})
    kept = {name: value for name, value in attrs.items() if name != "frame_axes"}
    group["attributes"] |= {"scanmend": {"version": FORMAT_VERSION, "attrs": kept}}
    documents["zarr.json"] = _json(group)
    store.verify()
    for name, document in documents.items():
        store.system.pipe_file(f"{store.root}/{name}", document)
    return {name: len(document) for name, document in documents.items()}


def _with_frames(array: dict[str, Any], dims: list[str], sizes: Mapping[str, int]) -> dict[str, Any]:
    """Add the frame axes to an array's metadata. A chunk lies within one frame, so its bytes stay the same."""
    plane = array["dimension_names"]
    grid = array["chunk_grid"]["configuration"]
    shape, chunk = (dict(zip(plane, each, strict=True)) for each in (array["shape"], grid["chunk_shape"]))
    grid["chunk_shape"] = [chunk.get(dim, 1) for dim in dims]
    array["codecs"][0]["configuration"]["order"] = [dims.index(dim) for dim in (*sizes, "y", "x", "channel")]
    return array | {"shape": [{**shape, **sizes}[dim] for dim in dims], "dimension_names": dims}


def _multiscale(dims: list[str], attrs: Attrs, count: int) -> dict[str, Any]:
    *sides, unit = attrs.get("pixel_size", (1.0, 1.0, None))
    steps = attrs.get("frame_axes", {}) | {
        dim: {"unit": unit, "scale": side, "translation": start}
        for dim, side, start in zip("yx", sides, attrs.get("ome_origin", (0.0, 0.0)), strict=True)
    }
    kinds = ["time"] * dims.index("channel") + ["channel"] + ["space"] * len(dims)
    units = [steps.get(dim, {}).get("unit") for dim in dims]
    axes = [{"name": d, "type": k} | ({"unit": u} if u else {}) for d, k, u in zip(dims, kinds, units, strict=False)]
    datasets = []
    for number in range(count):
        scales = []
        starts = []
        for dim in dims:
            step = steps.get(dim, {})
            factor = 2**number if dim in ("y", "x") else 1
            scales.append(step.get("scale", 1.0) * factor)
            starts.append(step.get("translation", 0.0) + step.get("scale", 1.0) * (factor - 1) / 2)
        transforms = [{"type": "scale", "scale": scales}, {"type": "translation", "translation": starts}]
        datasets.append({"path": level_path(number, count), "coordinateTransformations": transforms})
    return {"name": "image", "axes": axes, "datasets": datasets}


def _display(level: ChunkFiles, attrs: Attrs, coords: Mapping[str, xr.Variable]) -> dict[str, Any]:
    """Return the "omero" display settings, from which viewers take the names of the channels."""
    omero = attrs.get("omero", {})
    names = channel_names(coords)
    if len(channels := omero.get("channels", ())) != level.shape[2]:
        low, high = (np.iinfo(level.dtype).min, np.iinfo(level.dtype).max) if level.dtype.kind in "iu" else (0, 1)
        window = {"min": low, "max": high, "start": low, "end": high}
        omero = {}
        channels = [{"color": "FFFFFF", "window": window} for _ in names]
    channels = [each | {"label": name} for each, name in zip(channels, names, strict=True)] if names else channels
    return {"omero": omero | {"channels": channels}} if channels else {}


def _json(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=2, default=_plain).encode()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
