"""An output's metadata misleads no program, shows nothing that was removed, and loses nothing in silence."""

import base64
import io
import struct
import warnings
import zlib
from pathlib import Path

import numpy as np
import photoshop
import pytest
import tifffile
import xarray as xr
from masters import put, put_pair, record
from pictures import scene
from PIL import Image, ImageCms, PngImagePlugin

from scanmend import open_scan, save_scan
from scanmend.io.metadata.picture import blob_attrs

pytestmark = pytest.mark.filterwarnings("error::scanmend.ScanWarning")
RGB = scene(48, 64)
SUFFIXES = ("tif", "png", "jpg", "jp2", "webp", "zarr")
FAST = "--pipeline", "fast"


def encoded(form, pixels=RGB, **options):
    Image.fromarray(pixels).save(file := io.BytesIO(), form, **options)
    return file.getvalue()


def saved(scan, path, **options):
    """Save a scan, and return the warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as said:
        save_scan(open_scan(scan) if isinstance(scan, str) else scan, path, overwrite=True, **options)
    return "\n".join(str(each.message) for each in said if "JPEG is lossy" not in str(each.message))


def directory(entries, at=8, following=0):
    """Encode (code, type, count, bytes) entries as a directory for the offset `at`."""
    table = values = b""
    for code, kind, count, data in entries:
        place = struct.pack("<I", at + 6 + 12 * len(entries) + len(values))
        table += struct.pack("<HHI4s", code, kind, count, data if len(data) <= 4 else place)
        values += data * (len(data) > 4)
    return struct.pack("<H", len(entries)) + table + struct.pack("<I", following) + values


def exif_of(*entries):
    return b"II*\0\x08\0\0\0" + directory(entries)


def number(code, value, kind=4):
    return code, kind, 1, struct.pack("<I", value)


def with_second_directory(picture, offsets, sizes):
    first = directory([(315, 2, 4, b"Ito\0")], following=26)
    return b"II*\0\x08\0\0\0" + first + directory([number(offsets, 56), number(sizes, len(picture))], 26) + picture


def with_maker_note(note):
    return exif_of((315, 2, 4, b"Ito\0"), number(34665, 38)) + directory([(37500, 7, len(note), note)], 38)


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def jpeg_with(exif=b"", **options):
    return encoded("JPEG", exif=exif and b"Exif\0\0" + exif, **options)


def png_with(keyword, text):
    info = PngImagePlugin.PngInfo()
    info.add_text(keyword, text, zip=True)
    return encoded("PNG", pnginfo=info)


THUMBNAIL = encoded("JPEG", RGB[::2, ::2])
TRACE = THUMBNAIL[-62:-2]  # some of its pixels
IN_BASE64 = base64.b64encode(THUMBNAIL)
RESOURCES = photoshop.resource(1036, bytes(28) + THUMBNAIL) + photoshop.resource(1035, b"http://archive")
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/" xmlns:xmp="a" xmlns:i="b"><i:title>plate 7</i:title>%s</x:xmpmeta>'
HOLDERS = {
    "EXIF": jpeg_with(with_second_directory(THUMBNAIL, 513, 514)),
    "uncompressed EXIF": jpeg_with(with_second_directory(TRACE, 273, 279)),
    "EXIF in WebP": encoded("WEBP", exif=with_second_directory(THUMBNAIL, 513, 514)),
    "maker note": jpeg_with(with_maker_note(b"Nikon\0\2" + THUMBNAIL + b"lens")),
    "XMP": jpeg_with(xmp=XMP % (b"<xmp:Thumbnails><i:image>%s</i:image></xmp:Thumbnails>" % IN_BASE64)),
    "XMP's original": jpeg_with(xmp=XMP % (b'<i:x i:Data="%s"/>' % IN_BASE64)),
    "Photoshop": jpeg_with(extra=segment(0xED, b"Photoshop 3.0\0" + RESOURCES)),
    "Photoshop in TIFF": encoded("TIFF", tiffinfo={34377: RESOURCES}),
    "PSD": photoshop.psd(RGB, resources=RESOURCES),
    "IPTC": encoded("TIFF", tiffinfo={33723: b"\x1c\2\5\0\2ab\x1c\2\xca\0\x3c" + TRACE}),
    "segments": jpeg_with(extra=segment(0xE4, THUMBNAIL[:-100]) + segment(0xE4, THUMBNAIL[-100:])),
    "PNG text": png_with("Raw profile type 8bim", f"\n8bim\n{len(RESOURCES)}\n{RESOURCES.hex()}\n"),
    "JPEG 2000 box": encoded("JPEG2000") + struct.pack(">I", 24 + len(RESOURCES)) + b"uuid" + bytes(16) + RESOURCES,
}


def everything_in(path):
    """Return an output's bytes, with its metadata as bytes too if that is in base 64 or compressed."""
    if Path(path).is_file():
        data = Path(path).read_bytes()
        texts = [zlib.decompressobj().decompress(part.partition(b"\0\0")[2]) for part in data.split(b"zTXt")[1:]]
        return b"".join([data, *texts])
    values = [value for name, value in open_scan(path).attrs.items() if name not in ("model", "resolution")]
    texts = [each for value in values for each in (value if isinstance(value, list) else [value])]
    return b"".join(base64.b64decode(text) for text in texts if isinstance(text, str))


@pytest.mark.parametrize("holder", HOLDERS)
def test_no_output_keeps_a_thumbnail(holder):
    Path("a").write_bytes(HOLDERS[holder])
    traces = TRACE, IN_BASE64[-60:], TRACE.hex().encode()
    assert any(trace in everything_in("a") for trace in traces)
    for suffix in SUFFIXES:
        assert "thumbnail" in saved("a", f"b.{suffix}")
        assert not any(trace in everything_in(f"b.{suffix}") for trace in traces)


def test_what_lies_around_a_thumbnail_stays_where_it_is():
    note = b"Canon" + THUMBNAIL + b"lens"
    for holder, kept in (("XMP", XMP % b""), ("Photoshop", b"http://archive"), ("IPTC", b"\x1c\2\5\0\2ab")):
        Path("a").write_bytes(HOLDERS[holder])
        saved("a", "b.jpg")
        assert kept in Path("b.jpg").read_bytes()
    Path("a").write_bytes(HOLDERS["EXIF"])
    saved("a", "b.jpg")
    assert Image.open("b.jpg").getexif()[315] == "Ito" and not Image.open("b.jpg").getexif().get_ifd(-1)
    Path("a").write_bytes(jpeg_with(with_maker_note(note) + bytes(2)))
    assert "maker note" not in saved("a", "b.jpg") and "maker note" in saved("a", "b.tif")
    assert with_maker_note(b"Canon" + bytes(len(THUMBNAIL)) + b"lens") in Path("b.jpg").read_bytes()


@pytest.mark.parametrize(
    ("entry", "name"),
    [
        (number(274, 0, 3), "Orientation"),
        (number(274, 9, 3), "Orientation"),
        ((274, 2, 2, b"1\0"), "Orientation"),
        ((282, 5, 1, bytes(8)), "XResolution"),
        ((297, 3, 1, b"\1\0"), "PageNumber"),
        ((280, 3, 3, struct.pack("<3H", 0, 1, 2)), "MinSampleValue"),
        ((341, 3, 2, struct.pack("<2H", 9, 9)), "SMaxSampleValue"),
        (number(305, 7), "Software"),
        ((34412, 1, 8, bytes(8)), "CZ_LSMINFO"),
        ((50706, 1, 4, b"\1\4\0\0"), "DNGVersion"),
        ((316, 2, 99, struct.pack("<I", 9999)), "316"),
    ],
)
def test_a_tag_that_a_tiff_may_not_have_is_left_out_and_named(entry, name):
    Path("a").write_bytes(jpeg_with(exif_of((315, 2, 4, b"Ito\0"), entry)))
    assert name in saved("a", "b.tif")
    tags = Image.open("b.tif").tag_v2
    assert tags[315] == "Ito" and tags.get(entry[0]) == (1 if entry[0] == 282 else None)


def test_a_tag_of_the_wrong_type_gets_the_right_one():
    entries = number(274, 3), number(282, 300), (283, 12, 1, struct.pack("<d", 150.5)), (315, 7, 3, b"Ito")
    Path("a").write_bytes(jpeg_with(exif_of(*entries, number(296, 0, 3), (33432, 2, 0, b""))))
    saved("a", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        tags = {tag.code: (tag.dtype, tag.count, tag.value) for tag in tiff.pages[0].tags}
    assert (tags[274], tags[296], tags[315]) == ((3, 1, 3), (3, 1, 2), (2, 4, "Ito")) and 33432 not in tags
    assert Image.open("b.tif").tag_v2[283] == 150.5 and tags[282] == (5, 1, (300, 1))


def test_a_resolution_in_millimetres_is_not_taken_for_inches():
    tifffile.imwrite("a.tif", RGB, resolution=(40, 40), resolutionunit=4, metadata=None)
    save_scan(open_scan("a.tif"), "b.tif")
    assert Image.open("b.tif").info["dpi"] == pytest.approx((1016, 1016))


@pytest.mark.parametrize(
    ("resolution", "suffix"),
    [([1, 4, "none"], "jpg"), ([1, 4, "none"], "jp2"), ([1.5, 1, "none"], "png"), ([1e5, 1e5, "inch"], "jpg")],
)
def test_a_resolution_that_the_format_cannot_give_is_named_and_not_misstated(resolution, suffix):
    assert "cannot hold a resolution" in saved(xr.DataArray(RGB, attrs={"resolution": resolution}), f"b.{suffix}")
    assert "dpi" not in Image.open(f"b.{suffix}").info and "aspect" not in Image.open(f"b.{suffix}").info


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (jpeg_with(exif_of(number(274, 1, 3)), extra=segment(0xE1, b"Exif\0\0more")), "further EXIF"),
        (jpeg_with().replace(b"\0\0\1\0\1\0\0", b"\0\0\1\0\2\0\0", 1), "pixel shape of 1:2"),
        (encoded("GIF")[:-1] + b"!\xff\x0bXMP DataXMP\4<x/>\0;", "XMP"),
        (encoded("JPEG2000", comment="plate 7"), "comment"),
        (encoded("JPEG2000").replace(b"colr\1\0\0\0\0\0\x10", b"colr\1\0\0\0\0\0\x15"), "colour space"),
        (encoded("TIFF", tiffinfo={65000: 8}).replace(b"\xe8\xfd\3\0", b"\xe8\xfd\x0d\0"), "65000"),
    ],
    ids=["exif", "jfif", "gif", "comment", "colour space", "offset"],
)
def test_what_is_not_read_is_named(data, words):
    Path("a").write_bytes(data)
    assert words in saved("a", "b.zarr")


def test_reduced_levels_are_named_unless_new_ones_are_made():
    save_scan(scene(48, 600), "a.tif", pyramid=True)
    assert "reduced levels" in saved("a.tif", "b.tif") and not saved("a.tif", "b.zarr", pyramid=True)
    assert not saved("b.zarr", "c.tif")


def test_zarr_still_takes_a_users_own_attribute_called_exif():
    save_scan(xr.DataArray(RGB, attrs={"exif": {"Artist": "Ito"}}), "a.zarr")
    assert '"Artist": "Ito"' in Path("a.zarr/zarr.json").read_text()


def test_other_losses_are_named():
    icc = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for pixels, attrs, suffix, words in (
        (RGB, blob_attrs(iptc=bytes(70_000)), "jpg", "IPTC"),
        (RGB, blob_attrs(exif=b"not a directory"), "tif", "EXIF is broken"),
        (RGB[..., :1], blob_attrs(icc=icc), "png", "ICC profile"),
        (RGB[..., :2] >> 4, {"bits": 4}, "png", "stretched"),
    ):
        assert words in saved(xr.DataArray(pixels, attrs=attrs), f"b.{suffix}")


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"compression": "jpeg"}, False),
        ({"photometric": "ycbcr"}, True),
        ({"extratags": [(532, 5, 6, (16, 1, 235, 1) * 3)]}, True),
    ],
)
def test_reference_levels_are_kept_only_with_the_samples_that_they_describe(options, kept):
    tifffile.imwrite("a.tif", RGB, metadata=None, **options)
    save_scan(open_scan("a.tif"), "b.tif")
    before, after = (Image.open(name).tag_v2.get(532) for name in ("a.tif", "b.tif"))
    assert before and after == (before if kept else None)


def ome(*files, inside=None):
    planes = "".join(f'<TiffData IFD="0"><UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>' for name in files)
    pixels = f'<Pixels BigEndian="true" Type="uint8" SizeX="64" SizeY="48" SizeC="1" SizeZ="{len(files)}" SizeT="1"'
    image = f'<Image ID="Image:0" Name="slide">{pixels} DimensionOrder="XYCZT">{planes}</Pixels></Image>'
    text = (
        f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">{inside or image}</OME>'
    )
    tifffile.imwrite("a.ome.tif", RGB[..., 0], description=text, metadata=None, byteorder=">")
    return open_scan("a.ome.tif")


@pytest.mark.parametrize("suffix", ["ome.tif", "png", "zarr"])
def test_ome_xml_does_not_lead_to_the_master(suffix):
    save_scan(ome("a.ome.tif"), f"b.{suffix}")
    data = everything_in(f"b.{suffix}")
    assert b'Name="slide"' in data and b"a.ome.tif" not in data and b'BigEndian="false"' in data


def test_ome_xml_of_other_files_or_pixels_is_left_out_and_named():
    for scan, cause in (
        (lambda: ome("a.ome.tif", "z2.ome.tif"), "several files"),
        (lambda: ome(inside='<BinaryOnly MetadataFile="a.companion.ome"/>'), "several files"),
        (lambda: ome("a.ome.tif")[:20], "other pixels"),
        (lambda: ome("a.ome.tif").astype(np.float32), "other pixels"),
    ):
        assert cause in saved(scan(), "b.tif") and b"<OME" not in Path("b.tif").read_bytes()


def test_geotiff_and_geojp2_become_each_other_and_other_formats_say_so():
    place = {33550: (2.5, 2.5, 0.0), 33922: (0.0, 0.0, 0.0, 4e5, 3e5, 0.0), 34735: (1, 1, 0, 1, 3072, 0, 1, 27700)}
    extratags = [(code, "H" if code == 34735 else "d", len(values), values) for code, values in place.items()]
    tifffile.imwrite("a.tif", RGB, extratags=extratags, metadata=None)
    save_scan(open_scan("a.tif"), "b.jp2")
    box = Path("b.jp2").read_bytes().partition(bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"))[2]
    without_exif = open_scan("b.jp2")
    del without_exif.attrs["exif"]
    save_scan(without_exif, "c.tif")
    for image in (Image.open(io.BytesIO(box)), Image.open("c.tif")):
        assert image.load() and place.items() <= dict(image.tag_v2).items()
    for suffix in ("png", "jpg", "webp", "zarr"):
        assert "georeferencing" in saved("a.tif", f"d.{suffix}")


WORLD = b"2.5\n0\n0\n-2.5\n400000\n300000\n"


@pytest.mark.parametrize(
    ("own", "output", "copy"),
    [("a.tfw", "b.png", "b.pgw"), ("a.TIFW", "b.tif", "b.tfw"), ("a.wld", "b.tiff", "b.tiffw")],
)
def test_a_world_file_goes_with_its_map(command, own, output, copy):
    put_pair("a.tif")
    put(f"in/{own}", WORLD)
    restore = "restore", "in/a.tif", "--mask", "in/a.mask.png", *FAST, "-o"
    Path(copy).write_text("another map's")
    assert f"{copy} exists" in command(*restore, output)[2] and not Path(output).exists()
    assert command(*restore, output, "--overwrite")[::2] == (0, "") and Path(copy).read_bytes() == WORLD
    assert f"georeferencing in {own}" in command(*restore, "b.zarr")[2]
    assert f"georeferencing in {own}" in saved("in/a.tif", "c.tif")


def test_an_archive_records_a_world_file_and_names_the_other_files_of_a_map(archive):
    put_pair("a.tif")
    put("in/a.tfw", WORLD)
    put("in/a.prj", b"PROJCS[]")
    assert "georeferencing in a.prj" in archive('pipeline = "fast"')[2]
    assert Path("out/a.tfw").read_bytes() == WORLD and record("out/a.tif")["outputs"]["world_file"]["path"] == "a.tfw"
    assert "1 unchanged" in archive('pipeline = "fast"')[1]
    assert "1 restored" in archive('pipeline = "fast"\nseed = 1')[1]
