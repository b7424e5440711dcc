"""Scans come back the same but for their damage, however they were saved. Other libraries read the results."""

import struct
import tracemalloc
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from pictures import damage, error, scene
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

import scanmend
from scanmend import InputError, ScanWarning, open_mask, open_scan, save_scan

MASK = damage(48, 64)
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">plate 7</x:xmpmeta>'
IPTC = b"\x1c\x02\x05\x00\x07plate 7"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def picture(channels=3, dtype=np.uint8):
    return scene(48, 64, channels, dtype).squeeze()


def mend(source, target, mask=MASK):
    """Restore a file by way of Zarr, which must lose nothing."""
    save_scan(scanmend.restore(open_scan(source), mask, "fast"), "between.zarr", overwrite=True)
    save_scan(open_scan("between.zarr"), target)


def assert_mended(result, original):
    assert (result.dtype, result.shape) == (original.dtype, original.shape)
    assert np.array_equal(result[~MASK], original[~MASK]) and not np.array_equal(result, original)
    assert error(result, original, MASK) < 0.8 * original.astype(float).std()


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (picture(3, np.uint16), {"photometric": "rgb", "byteorder": ">", "compression": "lzw", "predictor": True}),
        (picture(), {"photometric": "rgb", "compression": "packbits", "bigtiff": True}),
        (picture(), {"photometric": "rgb", "compression": "jpeg2000", "tile": (32, 32)}),
        (picture(1, np.uint16) >> 4, {"bitspersample": 12}),
        (picture(1, np.uint16) >> 2, {"bitspersample": 14}),
        (picture(1) >> 4, {"bitspersample": 4, "photometric": "miniswhite"}),
        (picture(1, np.int16) - 9000, {}),
        (picture(1, np.uint32), {}),
        (picture(3, np.float32) * 900, {"photometric": "rgb", "compression": "zlib", "predictor": True}),
        (picture(1) > 70, {"photometric": "miniswhite"}),
        (picture(4), {"photometric": "separated"}),
        (picture(3), {"photometric": "cielab"}),
        (picture(3), {"photometric": "ycbcr"}),
        (picture(5), {"photometric": "rgb", "extrasamples": [0, 2]}),
        (
            picture(1),
            {"photometric": "palette", "colormap": np.arange(256, dtype="u2") * np.array([[257], [199], [90]], "u2")},
        ),
    ],
)
def test_tiffs_keep_their_samples(pixels, options):
    tifffile.imwrite("größe 1.TIF", pixels, **options)
    mend("größe 1.TIF", "b.tif")
    with tifffile.TiffFile("größe 1.TIF") as before, tifffile.TiffFile("b.tif") as after:
        assert_mended(after.asarray(), before.asarray())
        for name in ("photometric", "bitspersample", "extrasamples", "colormap"):
            assert np.array_equal(getattr(after.pages[0], name), getattr(before.pages[0], name))


@pytest.mark.parametrize(("mode", "options"), [("1", {"compression": "group4"}), ("YCbCr", {"compression": "jpeg"})])
def test_libtiffs_compressions(mode, options):
    Image.fromarray(picture()).convert(mode).save("a.tif", **options)
    expected = np.atleast_3d(Image.open("a.tif").convert("RGB" if mode == "YCbCr" else mode))
    assert abs(open_scan("a.tif").values.astype(int) - (expected > 0 if mode == "1" else expected)).max() <= 2 * (
        mode != "1"
    )


@pytest.mark.parametrize(("suffix", "decode"), [("png", imagecodecs.png_decode), ("jp2", imagecodecs.jpeg2k_decode)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_png_and_jpeg_2000_at_each_depth(suffix, decode, dtype, channels):
    pixels = picture(channels, dtype)
    Path("misnamed [1].tif").write_bytes(
        imagecodecs.png_encode(pixels) if suffix == "png" else imagecodecs.jpeg2k_encode(pixels, planar=False)
    )
    mend("misnamed [1].tif", f"b.{suffix}")
    result = decode(Path(f"b.{suffix}").read_bytes())
    assert_mended(result, pixels)
    assert channels % 2 or np.array_equal(result[..., -1], pixels[..., -1])  # alpha is kept


@pytest.mark.parametrize(
    ("mode", "options"),
    [("1", {}), ("P", {"transparency": 3}), ("P", {"bits": 4}), ("RGB", {"transparency": (1, 2, 3)})],
)
def test_png_keeps_its_mode_and_transparency(mode, options):
    image = Image.fromarray(picture())
    (image.quantize(16) if mode == "P" else image.convert(mode)).save("a.png", **options)
    mend("a.png", "b.png")
    before = Image.open("a.png")
    after = Image.open("b.png")
    assert after.mode == mode and np.array_equal(
        np.array(after.convert("RGBA"))[~MASK], np.array(before.convert("RGBA"))[~MASK]
    )
    assert after.info.get("transparency") == before.info.get("transparency")


@pytest.mark.parametrize(("mode", "options"), [("L", {}), ("RGB", {"progressive": True}), ("CMYK", {})])
def test_jpeg_in_and_out_with_a_warning(mode, options):
    Image.fromarray(picture()).convert(mode).save("a.jpg", **options)
    assert np.array_equal(open_scan("a.jpg").squeeze(), Image.open("a.jpg"))
    with pytest.warns(ScanWarning, match="undamaged pixels change"):
        save_scan(open_scan("a.jpg"), "b.jpg")
    assert abs(np.array(Image.open("b.jpg"), float) - Image.open("a.jpg")).mean() < 1.5


def test_webp_is_lossless():
    Image.fromarray(picture(4)).save("a.webp", lossless=True)
    mend("a.webp", "b.webp")
    assert_mended(np.array(Image.open("b.webp")), picture(4))
    save_scan(picture(4) | np.uint8([0, 0, 0, 255]), "opaque.webp")
    assert np.array_equal(Image.open("opaque.webp"), picture(4) | np.uint8([0, 0, 0, 255]))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_plain_and_from_xarray(version):
    zarr.create_array("a.zarr", data=picture(1, np.uint16), chunks=(20, 20), zarr_format=version)
    xr.Dataset({"v": (("band", "x", "y"), picture().T)}).to_zarr("b.zarr", zarr_format=version, consolidated=False)
    assert np.array_equal(open_scan("a.zarr").squeeze(), picture(1, np.uint16)) and np.array_equal(
        open_scan("b.zarr"), picture()
    )


@pytest.mark.filterwarnings("ignore::scanmend.ScanWarning")
@pytest.mark.parametrize("source", ["jpg", "png", "webp"])
@pytest.mark.parametrize("way", ["tif", "png", "jp2", "webp", "jpg"])
def test_metadata_survives_every_format(source, way):
    exif = Image.Exif()
    exif[315] = "Hokusai"
    exif[274] = 6
    exif.get_ifd(34665)[36867] = "1831:01:01 00:00:00"
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", XMP.decode())
    Image.fromarray(picture()).save(f"a.{source}", icc_profile=ICC, exif=exif, xmp=XMP, dpi=(600, 300), pnginfo=text)
    mend(f"a.{source}", f"b.{way}", MASK.T)
    save_scan(open_scan(f"b.{way}"), "c.jpg")
    result = Image.open("c.jpg")
    assert (result.size, result.info["icc_profile"], result.info["xmp"]) == ((64, 48), ICC, XMP)
    assert (result.getexif()[315], result.getexif()[274]) == ("Hokusai", 6) and result.getexif().get_ifd(34665)[36867][
        :4
    ] == "1831"
    assert "webp" in (source, way) or result.info["dpi"] == (600, 300)


@pytest.mark.parametrize("pyramid", [False, True])
def test_tiff_tags_are_kept(pyramid):
    extra = [(315, 2, None, "Hokusai"), (33723, 7, len(IPTC), IPTC), (700, 1, len(XMP), XMP), (65000, 12, 1, 2.5)]
    tifffile.imwrite(
        "a.tif",
        scene(48, 600),
        description="recto",
        software="Scanner",
        metadata=None,
        iccprofile=ICC,
        resolution=(1200, 600),
        extratags=extra,
        byteorder=">",
    )
    save_scan(open_scan("a.tif"), "b.tif", pyramid=pyramid)
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        for code in (270, 282, 283, 296, 305, 315, 700, 33723, 34675, 65000):
            assert after.pages[0].tags[code].value == before.pages[0].tags[code].value
        assert len(after.series[0].levels) == 1 + pyramid


def test_png_text_and_gamma_are_kept_or_their_loss_is_told():
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "wave", zip=True)
    text.add(b"gAMA", struct.pack(">I", 45455))
    Image.fromarray(picture()).save("a.png", pnginfo=text)
    mend("a.png", "b.png")
    assert Image.open("b.png").info == {"Title": "wave", "gamma": 0.45455}
    with pytest.warns(ScanWarning, match="TIFF cannot hold PNG text"):
        mend("a.png", "b.tif")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_mask_lines_up_with_the_picture_as_displayed(orientation):
    exif = Image.Exif()
    stored = np.where(MASK[..., None], np.uint8(255), picture())
    exif[274] = orientation
    for name, pixels in (("a.png", stored), ("turned.png", MASK)):
        Image.fromarray(pixels).save(name, exif=exif)
    Image.fromarray(np.array(ImageOps.exif_transpose(Image.open("turned.png")))).save("mask.png")
    mend("a.png", "b.png", open_mask("mask.png"))
    assert_mended(np.array(Image.open("b.png")), picture())
    assert Image.open("b.png").getexif()[274] == orientation


def test_transparent_pixels_are_never_a_source():
    pixels = np.full((48, 64, 4), (90, 90, 90, 255), np.uint8)
    pixels[:, 30:] = (255, 0, 0, 0)
    Image.fromarray(pixels).save("a.png")
    assert (scanmend.restore(open_scan("a.png"), MASK).values[MASK, :3] == 90).all()


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.webp", "a.zarr"])
def test_several_pages_need_a_choice(name):
    pages = np.stack([picture(), 255 - picture()])
    if name == "a.zarr":
        zarr.create_array(name, data=pages, dimension_names=("z", "y", "x", "c"))
    else:
        Image.fromarray(pages[0]).save(name, save_all=True, append_images=[Image.fromarray(pages[1])], lossless=True)
    for page, cause in ((None, "has 2 pages; choose one with --page"), (3, "no page 3")):
        with pytest.raises(InputError, match=cause):
            open_scan(name, page=page)
    assert np.array_equal(open_scan(name, page=2)[..., :3], pages[1])


def test_a_thumbnail_is_not_a_page():
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(picture()[::4, ::4], subfiletype=1)
        tiff.write(picture())
    assert np.array_equal(open_scan("a.tif"), picture())


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("b.png", picture(3, float)),
        ("b.jpg", picture(3, np.uint16)),
        ("b.jpg", picture(4)),
        ("b.webp", picture(1)),
        ("b.png", picture(5)),
    ],
)
def test_a_format_that_cannot_hold_the_scan_is_refused(name, pixels):
    with pytest.raises(InputError, match="cannot hold"):
        save_scan(pixels, name)


@pytest.mark.filterwarnings("ignore::scanmend.ScanWarning")
@pytest.mark.parametrize("suffix", ["tif", "png", "jpg", "jp2", "webp"])
@pytest.mark.parametrize("share", [0.003, 0.6])
def test_a_truncated_file_gets_one_line_and_no_output(command, suffix, share):
    save_scan(picture(), f"a.{suffix}")
    save_scan(MASK, "m.png")
    data = Path(f"a.{suffix}").read_bytes()
    Path(f"a.{suffix}").write_bytes(data[: int(share * len(data))])
    status, _, err = command("restore", f"a.{suffix}", "--mask", "m.png", "-o", "b.tif")
    assert status == 2 and err.count("\n") == 1 and f"a.{suffix}" in err and len(list(Path().iterdir())) == 2


@pytest.mark.filterwarnings("ignore::scanmend.ScanWarning")
@pytest.mark.parametrize("suffix", ["tif", "png", "jpg", "jp2", "zarr"])
def test_an_enormous_claim_is_refused_without_allocating_it(suffix):
    path = Path(f"a.{suffix}")
    if suffix == "zarr":
        zarr.create_array(path, shape=(10**7, 10**7), dtype="u1")
    elif suffix == "tif":
        save_scan(picture(), path)
        with tifffile.TiffFile(path, mode="r+b") as tiff:
            for code in (256, 257, 278):
                tiff.pages[0].tags[code].overwrite(60000, dtype=4)
    else:
        save_scan(picture(), path)
        data = path.read_bytes()
        form = {"jpg": ">HH"}.get(suffix, ">II")
        for sides in ((64, 48), (48, 64)):
            data = data.replace(struct.pack(form, *sides), struct.pack(form, 60000, 60000))
        path.write_bytes(
            data[:29] + struct.pack(">I", zlib.crc32(data[12:29])) + data[33:] if suffix == "png" else data
        )
    tracemalloc.start()
    with pytest.raises(InputError, match="claims"):
        open_scan(path)
    assert tracemalloc.get_traced_memory()[1] < 2**25
    tracemalloc.stop()


def test_an_honest_big_picture_trips_no_guard():
    Image.new("1", (15000, 13000)).save("a.png")  # over Pillow's own limit
    assert open_mask("a.png").shape == (13000, 15000)


def test_descriptions_keep_all_but_the_old_layout():
    tifffile.imwrite("a.tif", picture(), metadata={"accession": "X12"})
    mend("a.tif", "b.tif")
    assert Image.open("b.tif").tag_v2[270] == '{"accession": "X12"}'


def test_exif_in_a_png_text_chunk_is_honoured():
    exif = Image.Exif()
    text = PngImagePlugin.PngInfo()
    exif[274] = 6
    text.add_text("Raw profile type exif", f"\nexif\n  {len(exif.tobytes())}\n{exif.tobytes().hex()}\n", zip=True)
    Image.fromarray(picture()).save("a.png", pnginfo=text)
    assert np.array_equal(open_scan("a.png"), ImageOps.exif_transpose(Image.open("a.png")))


def test_ome_zarr_keeps_its_pixel_size_and_attributes():
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    dataset = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [0.5, 0.25]}]}
    group = zarr.open_group(
        "a.zarr", zarr_format=2, attributes={"multiscales": [{"axes": axes, "datasets": [dataset]}]}
    )
    group.create_array("0", data=picture(1), attributes={"scale_factor": 0.1})
    mend("a.zarr", "b.zarr")
    result = zarr.open_group("b.zarr", mode="r")
    (image,) = result.attrs["ome"]["multiscales"]
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 0.5, 0.25]
    assert image["axes"][2]["unit"] == "micrometer" and result["image"].attrs["scale_factor"] == 0.1
