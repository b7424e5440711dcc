"""A chunk or a tile that unpacks to far more than its store or its page says is refused before it takes the memory."""

import pickle
import tracemalloc
from pathlib import Path

import imagecodecs
import numcodecs
import numpy as np
import pytest
import tifffile
import zarr
from pictures import scene

from scanmend import InputError, open_scan

GREY = scene(48, 64)[..., 0]
STORES = {
    "blosc": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    "bz2": {"zarr_format": 2, "compressors": numcodecs.BZ2()},
    "zlib": {"zarr_format": 2, "compressors": numcodecs.Zlib(), "filters": numcodecs.Delta("u1", "i4")},
    "gzip": {"compressors": zarr.codecs.GzipCodec()},
    "zstd": {"compressors": zarr.codecs.ZstdCodec()},
}


def only_chunk():
    return next(path for path in Path("a.zarr").rglob("*0") if path.is_file())


@pytest.mark.parametrize("name", STORES)
def test_a_chunk_is_read_but_not_beyond_its_size(name):
    zarr.create_array("a.zarr", data=GREY, chunks=GREY.shape, **STORES[name])
    assert np.array_equal(pickle.loads(pickle.dumps(open_scan("a.zarr")))[..., 0], GREY)
    only_chunk().write_bytes(getattr(imagecodecs, f"{name}_encode")(bytes(2**26), level=1))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="cannot read"):
            open_scan("a.zarr").load()
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


def test_shards_with_checksums_are_read():
    codecs = [zarr.codecs.BloscCodec(), zarr.codecs.Crc32cCodec()]
    zarr.create_array("a.zarr", data=GREY, chunks=(16, 16), shards=(32, 32), compressors=codecs)
    assert np.array_equal(open_scan("a.zarr")[..., 0], GREY)


def test_a_blosc_chunk_that_is_cut_short_is_refused():
    zarr.create_array("a.zarr", data=GREY, chunks=GREY.shape, **STORES["blosc"])
    only_chunk().write_bytes(only_chunk().read_bytes()[:-3])
    with pytest.raises(InputError, match="cut short"):
        open_scan("a.zarr").load()


@pytest.mark.parametrize(
    ("compression", "options"),
    [
        ("png", {}),
        ("jpeg2000", {}),
        ("webp", {"method": 0}),
        ("webp", {"lossless": False, "method": 0}),
        ("jpegxl", {"effort": 1}),
    ],
)
def test_a_tile_is_read_but_not_beyond_its_size(compression, options):
    colours = scene(48, 64)
    tifffile.imwrite("a.tif", colours, compression=compression, compressionargs=options, tile=(48, 64))
    assert np.array_equal(open_scan("a.tif"), tifffile.imread("a.tif"))
    encode = getattr(imagecodecs, f"{compression.replace('2000', '2k')}_encode")
    tile = encode(np.zeros((4100, 4100, 3 if compression == "webp" else 1), np.uint8), **options)
    tifffile.imwrite("b.tif", iter([tile]), shape=colours.shape, dtype="u1", compression=compression, tile=(48, 64))
    with pytest.raises(InputError, match="claims more pixels"):
        open_scan("b.tif").load()
