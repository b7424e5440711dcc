"""Odd but harmless files give the pixels of clean ones, and their metadata is kept or its loss is reported."""

import io
import shutil
import struct
import sys
import warnings
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import photoshop
import pillow_heif
import pytest
import tifffile
import zarr
from pictures import damage, scene
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

import scanmend
from scanmend import InputError, ScanWarning, open_scan, save_scan
from scanmend.io.metadata.picture import blob

pytestmark = pytest.mark.filterwarnings("error::scanmend.ScanWarning")
RGB = scene(48, 64)
MASK = damage(48, 64)
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def encoded(form, image=None, **options):
    (image or Image.fromarray(RGB)).save(file := io.BytesIO(), form, **options)
    return file.getvalue()


def opened(data, **options):
    Path("a").write_bytes(data)
    return open_scan("a", **options)


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def exif_of(**tags):
    exif = Image.Exif()
    exif.update({int(code[1:]): value for code, value in tags.items()})
    return exif


def png_with(*chunks, image=None):
    data = encoded("PNG", image)
    at = data.index(b"IDAT") - 4
    added = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return data[:at] + b"".join(added) + data[at:]


JPEG_QUIRKS = {
    "junk": lambda data: data.replace(b"\xff\xdb", b"junk\xff\0\xff\xdb", 1),
    "fill bytes": lambda data: data.replace(b"\xff\xdb", b"\0\0\xff\xff\xff\xdb", 1),
    "padding at the end": lambda data: data[:-2] + bytes(70) + data[-2:] + bytes(500),
    "padding at a restart": lambda data: data.replace(b"\xff\xd1", bytes(40) + b"\xff\xd1"),
    "adobe": lambda data: data[:2] + segment(0xEE, b"Adobe\0d\0\0\0\0\2") + data[20:],
    "jfif version": lambda data: data.replace(b"JFIF\0\1", b"JFIF\0\2"),
    "stray profile part": lambda data: data[:2] + segment(0xE2, b"ICC_PROFILE\0\3\2x") + data[2:],
    "scan parameters": lambda data: data.replace(b"\x11\0\x3f\0", b"\x11\0\0\0"),
}


@pytest.mark.parametrize("progressive", [False, True])
@pytest.mark.parametrize("quirk", JPEG_QUIRKS)
def test_a_harmless_jpeg_quirk_changes_no_pixel(quirk, progressive):
    clean = encoded("JPEG", progressive=progressive, restart_marker_rows=1)
    assert np.array_equal(opened(JPEG_QUIRKS[quirk](clean)), Image.open(io.BytesIO(clean)))


def test_a_jpeg_with_damaged_pixels_is_still_refused():
    clean = encoded("JPEG", restart_marker_rows=1)
    at = clean.index(b"\xff\xd1")
    for broken in (clean[: at - 60] + clean[at:], clean[:at] + b"scrambled data" * 9 + clean[at:]):
        with pytest.raises(InputError, match="corrupt"):
            opened(broken)


def test_what_follows_a_jpegs_picture_is_named():
    gain = b'<x:xmpmeta xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0"/>'
    with pytest.warns(ScanWarning, match="further frames or gain map"):
        scan = opened(encoded("MPO", save_all=True, append_images=[Image.new("L", (16, 12))], xmp=gain))
    assert np.array_equal(scan, Image.open("a")) and "jpeg_segments" not in scan.attrs
    with pytest.warns(ScanWarning, match="900 bytes after the picture"):
        opened(encoded("JPEG") + b"ftypmp42 " * 100)


def test_unknown_jpeg_segments_and_jpeg_2000_boxes_are_kept():
    kodak = segment(0xE3, b"Meta\0\0film")
    geo = b"\0\0\0\x1cuuid" + bytes(range(16)) + b"geo!"
    for name, data, part in (
        ("b.jpg", encoded("JPEG", extra=kodak), kodak),
        ("b.jp2", encoded("JPEG2000") + geo, geo),
    ):
        save_scan(opened(data), "between.zarr", overwrite=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*JPEG is lossy")
            save_scan(open_scan("between.zarr"), name)
        assert Path(name).read_bytes().count(part) == 1
        with pytest.warns(ScanWarning, match="TIFF cannot hold JPEG"):
            save_scan(open_scan("a"), "b.tif", overwrite=True)


@pytest.mark.parametrize(
    ("form", "options", "dpi"),
    [("PNG", {}, 180), ("WEBP", {}, 180), ("JPEG", {"dpi": (72, 72)}, 180), ("JPEG", {"dpi": (600, 600)}, 600)],
)
def test_exifs_resolution_counts_unless_the_header_has_a_real_one(form, options, dpi):
    save_scan(opened(encoded(form, exif=exif_of(t282=180.0, t283=180.0, t296=2), **options)), "b.tif")
    assert Image.open("b.tif").info["dpi"] == (dpi, dpi)


@pytest.mark.parametrize(("mode", "background"), [("RGB", b"\0\1\0\2\0\3"), ("L", b"\0\7"), ("P", b"\2")])
def test_a_pngs_background_and_unknown_chunks_are_kept(mode, background):
    image = Image.fromarray(RGB).quantize(8) if mode == "P" else Image.fromarray(RGB).convert(mode)
    save_scan(opened(png_with(b"bKGD" + background, b"boXy" + b"plate 7", image=image)), "b.png")
    assert b"bKGD" + background in Path("b.png").read_bytes() and b"boXyplate 7" in Path("b.png").read_bytes()
    with PngImagePlugin.PngImageFile("b.png") as result:
        assert np.array_equal(result.convert("RGB"), image.convert("RGB"))


@pytest.mark.parametrize(("chunk", "words"), [(b"iCCPname\0\0junk", "ICC profile is broken"), (b"caBXsigned", "caBX")])
def test_a_png_chunk_that_cannot_be_kept_is_named(chunk, words):
    with pytest.warns(ScanWarning, match=words):
        assert np.array_equal(opened(png_with(chunk)), RGB)


def raw_tiff(shape, strips, **tags):
    """Write a TIFF byte by byte, since no library writes these odd ones. Every tag's value is a short."""
    data = b"II*\0\0\0\0\0"
    offsets = []
    for strip in strips:
        offsets.append(len(data))
        data += strip + b"\0" * (len(strip) % 2)
    entries = {256: [shape[1]], 257: [shape[0]], 273: offsets, 278: [shape[0]], 279: [len(each) for each in strips]}
    table = b""
    for code, values in sorted((entries | {int(code[1:]): values for code, values in tags.items()}).items()):
        packed = struct.pack(f"<{len(values)}H", *values)
        table += struct.pack(
            "<HHI4s", code, 3, len(values), packed if len(values) < 3 else struct.pack("<I", len(data))
        )
        data += packed
    return data[:4] + struct.pack("<I", len(data)) + data[8:] + struct.pack("<H", len(table) // 12) + table + bytes(4)


@pytest.mark.parametrize(("compression", "encode"), [(1, np.ndarray.tobytes), (7, imagecodecs.jpeg8_encode)])
def test_planar_subsampled_ycbcr_opens_as_rgb(compression, encode):
    colours = RGB[::8, ::8].repeat(8, axis=0).repeat(8, axis=1)
    y, cb, cr = np.moveaxis(np.array(Image.fromarray(colours).convert("YCbCr")), 2, 0)
    strips = [bytes(encode(plane.copy())) for plane in (y, cb[::2, ::2], cr[::2, ::2])]
    scan = opened(
        raw_tiff((48, 64), strips, t258=[8] * 3, t259=[compression], t262=[6], t277=[3], t284=[2], t530=[2, 2])
    )
    assert scan.attrs["model"] == "rgb" and abs(scan.values.astype(int) - colours).mean() < 1.5


@pytest.mark.parametrize("bits", [1, 4])
def test_grey_with_alpha_at_few_bits(bits):
    pixels = np.dstack([RGB[..., 0] >> (8 - bits), (2**bits - 1) * ~MASK[::-1]]).astype(np.uint8)
    packed = np.packbits(np.unpackbits(pixels[..., None], axis=3)[..., -bits:].reshape(48, -1), axis=1).tobytes()
    scan = opened(raw_tiff((48, 64), [packed], t258=[bits] * 2, t262=[1], t277=[2], t338=[2]))
    assert np.array_equal(scan, pixels)
    restored = scanmend.restore(scan, MASK, "fast")
    save_scan(restored, "b.tif")
    assert np.array_equal(open_scan("b.tif"), restored) and np.array_equal(restored.values[~MASK], pixels[~MASK])
    assert tifffile.TiffFile("b.tif").pages[0].bitspersample == bits


def test_a_palette_with_an_extra_channel():
    table = scene(256, 1)[:, 0]
    pixels = np.dstack([RGB[..., 0], 255 * ~MASK]).astype(np.uint8)
    colormap = (table.T.ravel().astype(int) * 257).tolist()
    save_scan(
        opened(raw_tiff((48, 64), [pixels.tobytes()], t258=[8, 8], t262=[3], t277=[2], t320=colormap, t338=[2])),
        "b.tif",
    )
    assert np.array_equal(Image.open("b.tif"), np.dstack([table[pixels[..., 0]], pixels[..., 1]]))


@pytest.mark.parametrize(("channels", "extra"), [(3, [2]), (4, [2, 0, 0]), (4, [999]), (4, [7]), (5, [2]), (1, [1])])
def test_a_wrong_extra_samples_tag(channels, extra):
    pixels = scene(48, 64, channels)
    tags = {"t258": [8] * channels, "t262": [2 if channels > 1 else 1], "t277": [channels], "t338": extra}
    save_scan(scanmend.restore(opened(raw_tiff((48, 64), [pixels.tobytes()], **tags)), MASK, "fast"), "b.tif")
    assert np.array_equal(np.atleast_3d(tifffile.imread("b.tif"))[~MASK], pixels[~MASK])


def test_a_raw_file_is_named_and_a_mere_subifd_is_not():
    with pytest.raises(InputError, match="camera's raw file; develop"):
        opened(b"II*\0\x10\0\0\0CR\2\0" + bytes(40))
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(RGB[:9, :9], subifds=1, metadata=None)
        tiff.write(RGB, metadata=None)
    with pytest.warns(ScanWarning, match="another image in a SubIFD"):
        assert np.array_equal(open_scan("a.tif"), RGB[:9, :9])


@pytest.mark.parametrize(("form", "mode"), [("BMP", "1"), ("BMP", "P"), ("BMP", "RGB"), ("GIF", "P"), ("GIF", "L")])
def test_bmp_and_gif(form, mode):
    image = Image.fromarray(RGB).convert(mode)
    save_scan(opened(encoded(form, image, dpi=(254, 254))), "b.png")
    assert np.array_equal(Image.open("b.png").convert("RGB"), image.convert("RGB"))
    assert form == "GIF" or Image.open("b.png").info["dpi"] == pytest.approx((254, 254))


@pytest.mark.parametrize(
    ("codec", "pixels", "options"),
    [
        ("jpegxl", RGB, {"lossless": True}),
        ("jpegxl", scene(48, 64, 1, np.uint16), {"lossless": True, "usecontainer": True}),
        ("jpegxl", scene(45, 70, 4, np.uint16) >> 4, {"lossless": True, "bitspersample": 12}),
        ("jpegxl", scene(48, 64, 3, np.float32), {"lossless": True}),
        ("avif", scene(48, 64, 3, np.uint16) >> 6, {"bitspersample": 10, "speed": 10}),
        ("avif", scene(48, 64, 4, np.uint16) >> 4, {"bitspersample": 12, "speed": 10}),
    ],
)
def test_jpeg_xl_and_avif_keep_their_depth(codec, pixels, options):
    scan = opened(getattr(imagecodecs, f"{codec}_encode")(pixels.squeeze(), **options))
    assert scan.dtype == pixels.dtype and np.array_equal(scan, pixels)
    assert scan.attrs.get("bits") == options.get("bitspersample")


def test_a_jpeg_xl_made_from_a_jpeg_is_upright_and_its_profile_is_missed():
    data = encoded(
        "JPEG",
        exif=exif_of(t274=6, t315="Hokusai"),
        icc_profile=ICC,
        quality=95,
        subsampling=0,
    )
    with pytest.warns(ScanWarning, match="colour profile"):
        save_scan(opened(imagecodecs.jpegxl_encode_jpeg(data)), "b.png")
    shown, wanted = (np.array(ImageOps.exif_transpose(Image.open(each)), int) for each in ("b.png", io.BytesIO(data)))
    assert abs(shown - wanted).mean() < 2 and Image.open("b.png").getexif()[315] == "Hokusai"


@pytest.mark.parametrize("form", ["AVIF", "HEIC"])
def test_a_phones_picture_is_upright_with_its_metadata(form):
    exif = exif_of(t274=6, t315="Hokusai").tobytes()
    if form == "AVIF":
        data = encoded(form, exif=exif, icc_profile=ICC, quality=95, speed=10)
    else:
        pillow_heif.from_pillow(Image.fromarray(RGB)).save(file := io.BytesIO(), exif=exif, icc_profile=ICC, quality=95)
        data = file.getvalue()
    save_scan(opened(data), "b.png")
    result = Image.open("b.png")
    assert abs(np.array(ImageOps.exif_transpose(result), int) - np.rot90(RGB, -1)).mean() < 3
    assert (result.getexif()[315], result.info["icc_profile"]) == ("Hokusai", ICC)


def test_heic_without_its_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(InputError, match=r"it is HEIC.*scanmend\[heic\]"):
        opened(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("method", [photoshop.RAW, photoshop.RUN_LENGTHS, photoshop.PREDICTED])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_psds_flattened_picture(dtype, method, large):
    pixels = scene(300, 40, 3, dtype)
    resources = photoshop.resource(1039, ICC) + photoshop.resource(1005, struct.pack(">I4xI4x", 600 << 16, 600 << 16))
    scan = opened(photoshop.psd(pixels, resources=resources, method=method, large=large))
    assert scan.dtype == dtype and np.array_equal(scan, pixels)
    assert (blob(scan.attrs, "icc"), scan.attrs["resolution"]) == (ICC, [600, 600, "inch"])


@pytest.mark.parametrize(("mode", "channels"), [(1, 1), (3, 3), (4, 4)])
def test_pillow_reads_a_psd_the_same(mode, channels):
    assert np.array_equal(opened(photoshop.psd(scene(48, 64, channels), mode)).squeeze(), Image.open("a"))


@pytest.mark.parametrize(
    "data",
    [encoded("BMP"), encoded("GIF"), encoded("AVIF", speed=10), imagecodecs.jpegxl_encode(RGB), photoshop.psd(RGB)],
    ids=["bmp", "gif", "avif", "jxl", "psd"],
)
def test_a_newer_format_that_is_cut_short_is_refused(data):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="cannot read a"):
        opened(data[: len(data) * 2 // 3])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("folder", [".", "a.zarr"])
def test_a_zipped_zarr(version, folder):
    zarr.create_array("a.zarr", data=RGB, chunks=(20, 20, 3), zarr_format=version)
    shutil.make_archive("b.zarr", "zip", "a.zarr" if folder == "." else ".", folder)
    scan = open_scan("b.zarr.zip")
    assert np.array_equal(scan, RGB)
    scan = open_scan("b.zarr.zip")
    Path("b.zarr.zip").write_bytes(Path("b.zarr.zip").read_bytes() + b"\0")
    with pytest.raises(InputError, match="has changed"):
        scan.compute()


def test_a_slide_opens_by_its_root_and_its_other_images_are_named():
    root = zarr.open_group("a.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    for name, pixels in (("0", RGB), ("1", RGB[:9, :9])):
        image = {"axes": [{"name": axis} for axis in "tczyx"], "datasets": [{"path": "0"}]}
        group = root.create_group(name, attributes={"multiscales": [image]})
        group.create_array("0", data=np.moveaxis(pixels, 2, 0)[None, :, None])
    with pytest.warns(ScanWarning, match="a.zarr/1"):
        assert np.array_equal(open_scan("a.zarr"), RGB)
    assert np.array_equal(open_scan("a.zarr/1"), RGB[:9, :9])
