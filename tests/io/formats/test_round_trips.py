"""Each format's ordinary variants are written by another program, restored, and read back by another program.

scanmend reads TIFF with tifffile and PNG with libvips, and writes TIFF with tifffile and PNG by itself. So here
libtiff, libpng and Pillow do both. Each variant's size, damage, orientation and compression follow from its name and a
seed; SCANMEND_ROUND_TRIPS sets the number of seeds.
"""

import functools
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
import photoshop
import pillow_heif
import pytest
import pyvips
import xarray as xr
import zarr
from pictures import disc, scene
from PIL import Image, ImageCms, ImageOps

SEEDS = range(int(os.environ.get("SCANMEND_ROUND_TRIPS", 1)))
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
ARTIST = 315
ORIENTATION = 274
KINDS = {  # the channels and the dtype of each of Pillow's modes, and of some that it lacks
    "1": (1, bool),
    "L": (1, np.uint8),
    "LA": (2, np.uint8),
    "P": (3, np.uint8),
    "RGB": (3, np.uint8),
    "RGBA": (4, np.uint8),
    "CMYK": (4, np.uint8),
    "I;16": (1, np.uint16),
    "RGB;16": (3, np.uint16),
    "RGBA;16": (4, np.uint16),
    "F": (1, np.float32),
}
OUTPUTS = {
    "tif": set(KINDS),
    "zarr": set(KINDS),
    "png": set(KINDS) - {"CMYK", "F"},
    "jp2": set(KINDS) - {"1", "F"},
    "webp": {"P", "RGB", "RGBA"},
}


class Variant(NamedTuple):
    suffix: str
    kind: str
    write: Callable  # takes the path, the pixels, the kind and the tags, and returns whether it wrote the tags
    decode: Callable | None = None  # for a lossy file, whose pixels are not those that were written
    tolerance: int = 0  # between two decoders of a lossy file


def pillow(**options):
    def write(path, pixels, kind, tags):
        image = Image.frombytes(kind, pixels.shape[1::-1], pixels.tobytes()) if kind == "CMYK" else as_image(pixels)
        if kind == "P":
            image = image.quantize(palette=palette_of(pixels), dither=Image.Dither.NONE)
        described = path.suffix in (".tif", ".png", ".jpg", ".webp")
        more = {"exif": tags, "dpi": (300, 600), "icc_profile": ICC if pixels.shape[2] == 3 else None}
        image.save(path, **options, **more if described else {})
        return described

    return write


def vips(**options):
    def write(path, pixels, kind, _):
        image = pyvips.Image.new_from_array(pixels)
        spaces = {"L": "b-w", "I;16": "grey16", "RGB": "srgb", "RGB;16": "rgb16", "RGBA;16": "rgb16"}
        image.copy(interpretation=spaces[kind]).write_to_file(str(path), **options)

    return write


def codec(name, **options):
    def write(path, pixels, *_):
        path.write_bytes(getattr(imagecodecs, f"{name}_encode")(pixels.squeeze(), **options))

    return write


def store(version):
    def write(path, pixels, *_):
        dataset = xr.Dataset({"scan": (("band", "y", "x"), np.moveaxis(pixels, 2, 0))})
        dataset.to_zarr(path, zarr_format=version, consolidated=False, encoding={"scan": {"chunks": (1, 20, 30)}})

    return write


def psd(path, pixels, kind, _):
    path.write_bytes(photoshop.psd(pixels, 3 if pixels.shape[2] == 3 else 1, method=photoshop.RUN_LENGTHS))


def heic(path, pixels, *_):
    pillow_heif.from_pillow(as_image(pixels)).save(path, quality=90)


def as_image(pixels):
    return Image.fromarray(pixels.squeeze())


def palette_of(pixels):
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.unique(pixels.reshape(-1, 3), axis=0).tobytes())
    return palette


def by_pillow(path):
    # Given a name, Pillow maps an uncompressed TIFF into memory, and then gets a quarter turn wrong.
    with path.open("rb") as file, Image.open(file) as image:
        image = ImageOps.exif_transpose(image)
        return np.atleast_3d(np.array(image.convert("RGB") if image.mode == "P" else image))


def variants():
    for kind in ("1", "L", "LA", "P", "RGB", "RGBA", "CMYK", "I;16", "F"):
        yield f"tif {kind} lzw", Variant("tif", kind, pillow(compression="tiff_lzw"))
    for name in ("raw", "packbits", "tiff_adobe_deflate"):
        yield f"tif RGB {name}", Variant("tif", "RGB", pillow(compression=name))
    for name in ("raw", "tiff_ccitt", "group3", "group4"):
        yield f"tif 1 {name}", Variant("tif", "1", pillow(compression=name))
    yield "tif jpeg", Variant("tif", "RGB", pillow(compression="jpeg"), by_pillow, 2)
    yield "tif tiles", Variant("tif", "RGB;16", vips(tile=True, tile_width=32, tile_height=16, compression="deflate"))
    yield "tif pyramid", Variant("tif", "RGB", vips(tile=True, tile_width=16, tile_height=16, pyramid=True))
    yield "bigtiff", Variant("tif", "RGBA;16", vips(bigtiff=True, compression="lzw", predictor="horizontal"))
    for kind in ("1", "L", "LA", "P", "RGB", "RGBA", "I;16"):
        yield f"png {kind}", Variant("png", kind, pillow())
    yield "png RGBA;16", Variant("png", "RGBA;16", codec("png"))
    yield "png interlaced", Variant("png", "RGB;16", vips(interlace=True))
    for kind in ("L", "RGB", "CMYK"):
        yield f"jpg {kind}", Variant("jpg", kind, pillow(), by_pillow, 1)
    yield "jpg progressive", Variant("jpg", "RGB", pillow(progressive=True, subsampling=0), by_pillow, 1)
    for kind in ("L", "RGB", "RGBA", "I;16"):
        yield f"jp2 {kind}", Variant("jp2", kind, pillow())
    yield "j2k", Variant("j2k", "RGB", pillow(tile_size=(32, 32)))
    yield "jp2 lossy", Variant("jp2", "RGB", pillow(irreversible=True, quality_layers=[4]), by_pillow, 1)
    yield "webp RGBA", Variant("webp", "RGBA", codec("webp", lossless=True))
    yield "webp RGB", Variant("webp", "RGB", pillow(lossless=True))
    yield "webp lossy", Variant("webp", "RGB", codec("webp", lossless=False, level=90), imagecodecs.imread)
    for kind in ("L", "RGB"):
        yield f"bmp {kind}", Variant("bmp", kind, codec("bmp"))
    for kind in ("1", "L", "RGB", "I;16"):
        yield f"pnm {kind}", Variant("pnm", kind, pillow())
    yield "gif", Variant("gif", "P", pillow())
    for kind in ("RGB", "I;16"):
        yield f"jxl {kind}", Variant("jxl", kind, codec("jpegxl", lossless=True))
        yield f"psd {kind}", Variant("psd", kind, psd)
    yield "avif", Variant("avif", "RGB", pillow(speed=10, subsampling="4:4:4"), by_pillow, 2)
    yield "heic", Variant("heic", "RGB", heic, lambda path: np.array(pillow_heif.open_heif(path)))
    yield "zarr 2", Variant("zarr", "RGB;16", store(2))
    yield "zarr 3", Variant("zarr", "F", store(3))


VARIANTS = dict(variants())


def damaged_picture(kind, mask, seed):
    """Draw a picture whose colours are white under the mask, and mostly darker around it."""
    channels, dtype = KINDS[kind]
    if dtype is bool:
        return (mask | (np.random.default_rng(seed).random(mask.shape) < 0.05))[..., None]
    pixels = scene(*mask.shape, channels, dtype, seed)
    pixels = pixels & 0xE0 if kind == "P" else pixels
    pixels[mask, : channels - ("A" in kind)] = 1 if kind == "F" else np.iinfo(dtype).max
    return pixels


def turned(pixels, orientation):
    """Show stored pixels as Pillow would with this orientation."""
    index = Image.fromarray(np.arange(pixels[..., 0].size, dtype=np.int32).reshape(pixels.shape[:2]))
    index.getexif()[ORIENTATION] = orientation
    return pixels.reshape(-1, pixels.shape[2])[np.array(ImageOps.exif_transpose(index))]


def read_back(path, kind, orientation):
    """Read an output the way up that it is displayed."""
    if path.suffix == ".zarr":
        return np.moveaxis(zarr.open_group(path, mode="r")["image"][...], 0, 2)
    if path.suffix in (".tif", ".png") and not kind.endswith(("RGB;16", "RGBA;16")):
        return by_pillow(path)
    decoders = {".tif": imagecodecs.tiff_decode, ".png": imagecodecs.png_decode, ".webp": imagecodecs.webp_decode}
    decode = decoders.get(path.suffix, functools.partial(imagecodecs.jpeg2k_decode, planar=False))
    data = path.read_bytes()
    # Given the whole file, OpenJPEG would convert the colours by their profile.
    return turned(np.atleast_3d(decode(data.partition(b"jp2c")[2] if path.suffix == ".jp2" else data)), orientation)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_comes_back_the_same_but_for_its_damage(command, name, seed):
    variant = VARIANTS[name]
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    mask = disc(*rng.integers(40, 80, 2), 4, rng.uniform(0.2, 0.8, 2))
    pixels = damaged_picture(variant.kind, mask, seed)
    tags = Image.Exif()
    tags.update({ARTIST: "Hokusai", ORIENTATION: int(rng.integers(1, 9))})
    master = Path(f"master.{variant.suffix}")
    described = variant.write(master, pixels, variant.kind, tags)
    orientation = tags[ORIENTATION] if described else 1
    expected = np.atleast_3d(variant.decode(master)) if variant.decode else turned(pixels, orientation)
    mask = turned(mask[..., None], orientation)[..., 0]
    Image.fromarray(mask).save("mask.png")

    fitting = [suffix for suffix, kinds in OUTPUTS.items() if variant.kind in kinds]
    for suffix in dict.fromkeys(["tif", variant.suffix if variant.suffix in fitting else "tif", rng.choice(fitting)]):
        output = Path(f"out.{suffix}")
        compression = rng.choice(["deflate", "lzw", "none", *["group4"] * (variant.kind == "1")])
        flags = ["--compression", compression] if suffix == "tif" else []
        status, _, said = command("restore", master, "--mask", "mask.png", "-o", output, "--pipeline", "fast", *flags)
        assert status == 0, said
        result = read_back(output, variant.kind, orientation)
        assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
        assert abs(result.astype(float) - expected)[~mask].max() <= variant.tolerance
        assert result[mask][:, 0].mean() < 0.85 * expected[mask][:, 0].mean()
        if described and suffix in ("tif", "png", "webp"):
            with Image.open(master) as before, Image.open(output) as after:
                assert after.getexif()[ARTIST] == "Hokusai"
                assert after.info.get("icc_profile") == before.info.get("icc_profile")
                if suffix != "webp" and variant.suffix != "webp":
                    assert after.info["dpi"] == pytest.approx((300, 600), abs=0.02)
