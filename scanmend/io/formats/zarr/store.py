"""This module finds the image in a Zarr store, which may be a folder, a URL or a zip file."""

import zipfile
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from scanmend.errors import InputError, warn
from scanmend.io.formats.zarr.attributes import TOO_DEEP, check_depth
from scanmend.io.formats.zarr.multiscales import Axis, full_level, ome_attrs, read_axes
from scanmend.io.storage.checks import ZARR_MARKERS
from scanmend.io.storage.lazy_zarr import zarr
from scanmend.io.storage.location import Location

LARGEST_DOCUMENT = 2**28  # of those that describe a zipped store


class StoredImage(NamedTuple):
    node: Any  # the group or array whose attributes describe the picture
    array: Any  # at full resolution
    names: list[str] | None  # of its axes
    siblings: Any  # the group that may hold its coordinates
    axes: list[Axis] = []  # as OME describes them, if it does  # noqa: RUF012


def is_zipped_store(path: Location) -> bool:
    try:
        return _root_in_zip(path) is not None
    except zipfile.BadZipFile:
        return path.name.lower().endswith(".zarr.zip")  # so that it fails with its cause


def _root_in_zip(path: Location) -> str | None:
    """Return the store's root folder inside a zip file, or None if the file holds no store."""
    with zipfile.ZipFile(Path(path)) as file:
        folders = [name.parent for name in map(PurePosixPath, file.namelist()) if name.name in ZARR_MARKERS]
    return "/".join(min(folders, key=lambda folder: len(folder.parts)).parts) if folders else None


def _check_zip(path: Location) -> None:
    """Refuse a zip file whose directory is corrupt, since Zarr reads a chunk that it does not find as blank."""
    with zipfile.ZipFile(Path(path)) as file:
        for entry in file.infolist():
            if b"PK\1\2" in entry.comment + entry.extra:  # a wrong length has swallowed the next entry
                raise zipfile.BadZipFile("an entry is missing")
            file.open(entry).close()  # this compares the entry with the header before its data
            if entry.filename.endswith((*ZARR_MARKERS, ".zattrs", ".zmetadata")) and entry.file_size > LARGEST_DOCUMENT:
                raise ValueError(f"its metadata is over the limit of {LARGEST_DOCUMENT:,} bytes")


def find_picture(path: Location) -> StoredImage:
    try:
        found = _find_picture(path)
    except RecursionError:  # from the JSON parser
        raise ValueError(TOO_DEEP) from None
    except zipfile.BadZipFile as error:
        raise ValueError(f"the zip file is corrupt ({error})") from error
    check_depth(found.array.attrs)
    return found


def _find_picture(path: Location) -> StoredImage:
    node = _open(path)
    if isinstance(node, zarr.Array):
        return StoredImage(node, node, names_of(node), _folder_around(path))
    if "plate" in ome_attrs(node) or "well" in ome_attrs(node):
        raise InputError(f"cannot read {path}: it is a plate or a well of many images; name one, as in {path}/A/1/0")
    if "bioformats2raw.layout" in ome_attrs(node) and not ome_attrs(node).get("multiscales"):
        if "1" in node:
            warn(f"{path}: only its first image is read; name another as in {path}/1")
        if "OME" in node:
            warn(f"{path}: its OME-XML is not kept, but its axes, pixel size and channel names are")
        node = node["0"]
    check_depth(node.attrs)
    if ome_attrs(node).get("multiscales"):
        folder = full_level(node).rpartition("/")[0]
        if not isinstance(array := node.get(full_level(node)), zarr.Array):
            raise ValueError(f"its array {full_level(node)!r:.80} is missing")
        axes = read_axes(path, node, array.ndim)
        return StoredImage(node, array, [axis.name for axis in axes], node[folder] if folder else node, axes)
    arrays = {name: array for name, array in node.arrays() if array.ndim >= 2}
    coordinates = {name for array in arrays.values() for name in str(array.attrs.get("coordinates", "")).split()}
    if len(images := sorted(arrays.keys() - coordinates)) != 1:
        inside = f"; name one, as in {path}/{images[0]}" if images else ""
        raise InputError(f"cannot read {path}: the group holds {len(images)} images{inside}")
    return StoredImage(node, arrays[images[0]], names_of(arrays[images[0]]), node)


def names_of(array: Any) -> list[str] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return [str(name) for name in names] if isinstance(names, list | tuple) and len(names) == array.ndim else None


def _open(path: Location) -> Any:
    try:
        if path.is_local and Path(path).is_file():
            _check_zip(path)
            root = _root_in_zip(path)
            return zarr.open(zarr.storage.ZipStore(Path(path), mode="r"), mode="r", path=root)
        return zarr.open(zarr.storage.LocalStore(Path(path), read_only=True) if path.is_local else path.path, mode="r")
    except (FileNotFoundError, zarr.errors.BaseZarrError):
        raise InputError(f"cannot read {path}: there is no finished Zarr store there") from None


def _folder_around(path: Location) -> Any:
    """Open the group that contains an array, if any. A variable of an xarray Dataset has its coordinates there."""
    if path.is_local and Path(path).is_dir() and any((Path(path).parent / name).exists() for name in ZARR_MARKERS):
        return _open(Location.of(Path(path).parent))
    return None
