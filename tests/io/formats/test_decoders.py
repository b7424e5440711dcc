"""Where a decoder is wrong or silent, the file is read rightly all the same, or refused by name."""

import io
import struct
import tracemalloc
from pathlib import Path

import imagecodecs
import numpy as np
import photoshop
import pillow_heif
import pytest
import tifffile
from pictures import damage, disc, scene
from PIL import Image, ImageCms, ImageDraw

import scanmend
from scanmend import InputError, open_mask, open_scan, save_scan
from scanmend.io.formats.jpegxl import header_of
from scanmend.io.metadata.picture import blob

pytestmark = pytest.mark.filterwarnings("error::scanmend.ScanWarning")
RGB = scene(48, 64)
PAGE = scene(300, 203)[..., 0] > 110
ALPHA = np.tile(np.linspace(64, 255, 64).round(), (48, 1))[..., None]


def opened(data):
    Path("a").write_bytes(data)
    return open_scan("a")


def tiff_of(segments, shape, compression, **options):
    """Write strips or tiles that are already compressed."""
    tifffile.imwrite("a.tif", iter(segments), shape=shape, dtype=bool, compression="zlib", **options)
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        tiff.pages[0].tags["Compression"].overwrite(compression)


def fax_strip(pixels, compression="group4"):
    Image.fromarray(pixels).save(file := io.BytesIO(), "TIFF", compression=compression)
    tags = Image.open(file).tag_v2
    return file.getvalue()[tags[273][0] :][: tags[279][0]]


@pytest.mark.parametrize(
    ("compression", "tags"),
    [("tiff_ccitt", {}), ("group3", {}), ("group3", {292: 5, 278: 7}), ("group4", {266: 2}), ("group4", {262: 0})],
)
def test_each_fax_compression(compression, tags):
    Image.fromarray(PAGE).save("a.tif", compression=compression, tiffinfo=tags)
    assert np.array_equal(open_scan("a.tif")[..., 0], PAGE)


def test_fax_tiles():
    padded = np.pad(PAGE, [(0, 84), (0, 53)])
    tiles = [fax_strip(padded[y : y + 128, x : x + 128]) for y in (0, 128, 256) for x in (0, 128)]
    tiff_of(tiles, PAGE.shape, 4, tile=(128, 128), photometric="minisblack")
    assert np.array_equal(open_scan("a.tif")[..., 0], PAGE)


def test_a_fax_row_may_pass_over_empty_runs():
    empty_runs, bar, passing, same = "001" + "00110101" + "0000110111", "001" + "1011" + "011", "0001", "1"
    bits = empty_runs + bar + same + passing + 3 * same * 15 + "000000000001" * 2
    tiff_of([np.packbits([int(bit) for bit in bits]).tobytes()], (16, 24), 4, photometric="miniswhite")
    assert np.array_equal(open_scan("a.tif")[..., 0], np.tile(np.arange(24) // 4 != 1, (16, 1)))


@pytest.mark.parametrize("rows", [64, 300])
@pytest.mark.parametrize(("name", "compression"), [("tiff_ccitt", 2), ("group3", 3), ("group4", 4)])
def test_a_corrupt_or_short_fax_strip_is_refused(name, compression, rows):
    strip = fax_strip(PAGE[:rows], name)
    half = len(strip) // 2
    for broken in (strip[:half] + b"\0\x80\0\0" + strip[half + 4 :], strip[:half], fax_strip(PAGE[:50], name)):
        tiff_of([broken], (rows, 203), compression)
        with pytest.raises(InputError, match="corrupt or cut short"):
            open_scan("a.tif")


@pytest.mark.parametrize("writer", ["libtiff", "tifffile"])
def test_a_jpeg_strip_that_ends_early_is_refused(writer):
    if writer == "libtiff":  # it keeps the tables in a tag
        Image.fromarray(RGB).save("a.tif", compression="jpeg")
    else:
        tifffile.imwrite("a.tif", RGB, compression="jpeg")
    with tifffile.TiffFile("a.tif") as tiff:
        end = tiff.pages[0].dataoffsets[0] + tiff.pages[0].databytecounts[0]
    data = Path("a.tif").read_bytes()
    with pytest.raises(InputError, match="corrupt or cut short"):
        opened(data[: end - 40] + b"\xff\xd9" + data[end - 38 :])


def test_a_jpeg_that_is_damaged_only_in_its_last_rows_is_refused():
    data = bytes(imagecodecs.jpeg8_encode(RGB[..., 0].copy()))
    with pytest.raises(InputError, match="corrupt or cut short"):
        opened(data[:-12] + data[-2:])


@pytest.mark.parametrize(("order", "name"), [("<", "little"), (">", "big")])
def test_24_bit_samples_follow_the_byte_order_and_are_written_so(order, name):
    values = scene(8, 8, 1, np.uint32)[..., 0] >> 8
    strip = b"".join(int(value).to_bytes(3, name) for value in values.flat)
    options = {"shape": (8, 8), "dtype": np.uint32, "byteorder": order, "compression": "zlib", "metadata": None}
    tifffile.imwrite("a.tif", iter([imagecodecs.zlib_encode(strip)]), **options)
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        tiff.pages[0].tags["BitsPerSample"].overwrite(24)
    assert np.array_equal(open_scan("a.tif")[..., 0], values)
    save_scan(open_scan("a.tif"), "b.tif")
    assert b"".join(int(value).to_bytes(3, "little") for value in values.flat) in Path("b.tif").read_bytes()


@pytest.mark.parametrize(("mode", "channels", "dtype"), [(3, 3, np.uint8), (1, 1, np.uint16), (4, 4, np.uint8)])
def test_a_psds_white_matte_is_taken_out(mode, channels, dtype):
    white = np.iinfo(dtype).max
    colours = scene(48, 64, channels, dtype)
    alpha = ALPHA * (white // 255)
    matted = np.rint(colours * (alpha / white) + white - alpha)
    layers = [("cut-out", 0, 0, {0: colours[..., 0]})]
    scan = opened(photoshop.psd(np.dstack([matted, alpha]).astype(dtype), mode, layers, transparent=True))
    plain = white - colours if mode == 4 else colours
    assert abs(scan.values - np.dstack([plain, alpha])).max() <= 2 and scan.attrs["alpha_channel"] == channels


def test_a_psd_with_a_short_row_is_refused():
    data = photoshop.psd(np.full((4, 64), 7, np.uint8), 1)
    assert data.endswith(b"\xc1\7")  # 64 times 7
    with pytest.raises(InputError, match="one of its rows is corrupt"):
        opened(data[:-2] + b"\xf1\7")


def test_a_transparent_psd_without_a_matte_is_left_as_it_is():
    pixels = np.dstack([RGB, ALPHA]).astype(np.uint8)
    layers = [("cut-out", 0, 0, {0: RGB[..., 0]})]
    assert np.array_equal(opened(photoshop.psd(pixels, layers=layers, transparent=True)), pixels)


@pytest.mark.parametrize("form", ["AVIF", "HEIC"])
def test_premultiplied_colours_open_plain(form):
    file = io.BytesIO()
    if form == "AVIF":
        image = Image.fromarray(np.dstack([RGB, ALPHA]).astype(np.uint8))
        image.save(file, form, alpha_premultiplied=True, quality=100, subsampling="4:4:4", speed=10)
    else:
        stored = np.dstack([np.rint(RGB * ALPHA / 255), ALPHA]).astype(np.uint8)
        pillow_heif.from_bytes("RGBa", (64, 48), stored.tobytes()).save(file, quality=-1, chroma=444)
    assert abs(opened(file.getvalue()).values - np.dstack([RGB, ALPHA])).mean() < 1.5


def test_a_jpeg_2000_that_lacks_a_tile_is_refused():
    Image.fromarray(RGB).save(file := io.BytesIO(), "JPEG2000", tile_size=(32, 32), no_jp2=True)
    data = file.getvalue()
    assert np.array_equal(opened(data), RGB)
    with pytest.raises(InputError, match="lacks some of its 4 tiles"):
        opened(data[: data.rindex(b"\xff\x90")] + data[-2:])


def test_premultiplied_jpeg_2000_says_so_in_a_tiff():
    pixels = np.dstack([RGB * ALPHA / 255, ALPHA]).astype(np.uint8)
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG2000")
    save_scan(opened(file.getvalue().replace(struct.pack(">3H", 3, 1, 0), struct.pack(">3H", 3, 2, 0), 1)), "b.tif")
    with tifffile.TiffFile("b.tif") as result:
        assert np.array_equal(result.asarray(), pixels) and result.pages[0].extrasamples == (1,)


def test_jpeg_xl_in_linear_light_gets_a_profile_that_says_so():
    scan = opened(imagecodecs.jpegxl_encode(np.full((16, 16, 3), 14146, np.uint16), distance=1))
    picture = Image.fromarray((scan.values >> 8).astype(np.uint8))
    shown = ImageCms.profileToProfile(picture, io.BytesIO(blob(scan.attrs, "icc")), ImageCms.createProfile("sRGB"))
    assert abs(np.array(shown, int) - 128).max() <= 2


def test_premultiplied_jpeg_xl_opens_plain():
    data = bytearray(imagecodecs.jpegxl_encode(np.full((8, 8, 4), (400, 200, 100, 13107), np.uint16), lossless=True))
    data[data.index(b"\xff\x0a") + 6] |= 0x80  # the flag alpha_associated
    assert opened(data).values[0, 0].tolist() == [2000, 1000, 500, 13107]


def test_lossy_jpeg_xl_with_a_profile_is_refused():
    # This is a header alone: 8x8 pixels of 8 bits with no extra channel, in XYB, and RGB with an ICC profile.
    bits = "1" + "00000" + "100" + "0" + "0" + "000" + "1" + "00" + "1" + "01" + "00"
    with pytest.raises(InputError, match="lossy JPEG XL with an ICC profile"):
        opened(b"\xff\x0a" + int(bits[::-1], 2).to_bytes(8, "little"))


def test_the_further_channels_of_a_grey_jpeg_xl_are_no_colours():
    scan = opened(imagecodecs.jpegxl_encode(np.moveaxis(RGB, 2, 0).copy(), photometric="gray", planar=True))
    assert scan.attrs == {"model": "grey"} and np.array_equal(scan, RGB)


@pytest.mark.parametrize("rate", [11, 40, 100])
def test_the_ringing_in_a_jpeg_2000_mask_is_no_damage(rate):
    mask = Image.new("L", (320, 240))
    for ends in np.random.default_rng(0).integers(0, 240, (6, 4)).tolist():
        ImageDraw.Draw(mask).line(ends, 255, 6)
    mask.save("m.jp2", quality_layers=[rate])
    assert np.count_nonzero(Image.open("m.jp2")) > 1.2 * np.count_nonzero(mask)
    assert (open_mask("m.jp2").values != np.array(mask, bool)).sum() < 0.2 * np.count_nonzero(mask)


@pytest.mark.parametrize(
    "options", [{}, {"num_resolutions": 1}, {"tile_size": (64, 64)}, {"quality_layers": [40, 0]}, {"mct": 1}]
)
def test_faint_paint_in_a_lossless_jpeg_2000_mask_is_damage(options):
    paint = np.where(disc(96, 112, 20), 255, 3 * damage()).astype(np.uint8)
    Image.fromarray(paint).convert("RGB").save("m.jp2", **options)
    assert np.array_equal(open_mask("m.jp2"), paint > 0)


def small_file_with_a_large_claim(kind):
    if kind == "psd":
        return b"8BPS" + struct.pack(">H6xHIIHH", 1, 50, 300_000, 5, 8, 3) + bytes(14 + 9000)
    if kind == "jxl":
        box = b"brobxml " + imagecodecs.brotli_encode(bytes(2**27), level=1)
        return imagecodecs.jpegxl_encode(RGB, usecontainer=True) + struct.pack(">I", 4 + len(box)) + box
    data = imagecodecs.jpeg2k_encode(np.zeros((48, 64, 60), np.uint8), codecformat="j2k", planar=False)
    return data.replace(struct.pack(">II", 64, 48), struct.pack(">II", 8000, 8000))


@pytest.mark.parametrize("kind", ["psd", "jxl", "j2k"])
def test_a_small_file_with_a_large_claim_is_refused_in_little_memory(kind):
    data = small_file_with_a_large_claim(kind)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"cut short|limit|so small a file"):
        opened(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80 * 2**20


@pytest.mark.parametrize("colours", [1, 3])
@pytest.mark.parametrize("is_selection", [False, True])
def test_values_under_the_mask_do_not_decide_what_an_extra_channel_is(colours, is_selection):
    mask = disc(48, 64, 16)
    extra = np.where(np.arange(64) < 32, 0, np.full((48, 1), 255) if is_selection else RGB[..., 1]).astype(np.uint8)
    results = []
    for under in (0, 128):
        pixels = np.dstack([RGB[..., :colours], extra])
        pixels[mask] = under
        photometric = "rgb" if colours == 3 else "minisblack"
        tifffile.imwrite("a.tif", pixels, photometric=photometric, planarconfig="contig", extrasamples=[0])
        results.append(scanmend.restore(open_scan("a.tif"), mask, "fast"))
    first, second = results
    assert first.attrs == second.attrs and np.array_equal(first[..., :colours], second[..., :colours])
    assert (second.values[mask, -1] == 128).all() == is_selection


def with_predictor(samples, **options):
    """Write samples as they are, and then give the file a predictor tag."""
    tifffile.imwrite("a.tif", samples, extratags=[(318, "H", 1, 2)], **options)
    data = Path("a.tif").read_bytes()
    return data.replace(struct.pack("<HHI", 318, 3, 1), struct.pack("<HHI", 317, 3, 1))


@pytest.mark.parametrize("bits", [4, 12, 24])
def test_a_predictor_wraps_around_at_an_odd_depth(bits):
    samples = np.random.default_rng(0).integers(0, 2**bits, (8, 16))
    steps = np.diff(samples, prepend=0) % 2**bits
    packed = b"".join(int(step).to_bytes(3, "little") for step in steps.flat)
    if bits < 24:
        packed = int("".join(f"{step:0{bits}b}" for step in steps.flat), 2).to_bytes(16 * bits)
    strips = iter([imagecodecs.zlib_encode(packed)])
    tifffile.imwrite("a.tif", strips, shape=(8, 16), dtype="u1", compression="zlib", predictor=2)
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        tiff.pages[0].tags["BitsPerSample"].overwrite(bits)
    assert np.array_equal(open_scan("a.tif")[..., 0], samples)


def test_a_predictor_tag_without_compression_is_ignored():
    with pytest.warns(scanmend.ScanWarning, match="ignored, as libtiff does"):
        assert np.array_equal(opened(with_predictor(RGB)), RGB)


def test_a_predictor_tag_means_nothing_to_jpeg_2000():
    samples = RGB[..., 0] * np.uint16(16)
    assert np.array_equal(opened(with_predictor(samples, compression="jpeg2000", bitspersample=12))[..., 0], samples)


@pytest.mark.parametrize("order", "<>")
def test_a_layer_in_a_tiff_may_have_a_vector_mask_too(order):
    painted = np.eye(8, dtype=np.uint8) * 255
    layers = [("Dust", 2, 3, {0: painted * 0, -2: painted, -3: painted}), ("Other", 0, 0, {0: painted})]
    tifffile.imwrite("a.tif", RGB, byteorder=order, extratags=[photoshop.tiff_tag(layers, order)])
    marked = np.squeeze(open_mask("a.tif", layer="Dust").values)
    assert np.argwhere(marked).tolist() == [[2 + step, 3 + step] for step in range(8)]


def test_the_thumbnail_of_a_heic_is_named_as_lost():
    pillow_heif.from_pillow(Image.fromarray(scene(96, 128))).save("a.heic", thumbnails=[64])
    with pytest.warns(scanmend.ScanWarning, match="thumbnail or reduced levels are not kept"):
        save_scan(open_scan("a.heic"), "b.tif")


def test_the_preview_of_a_jpeg_xl_is_found():
    # This is a header alone: 8x8 pixels, and among its further fields a square preview of 128 pixels.
    bits = "1" + "00000" + "100" + "0" + "1" + "000" + "0" + "1" + "1" + "00" + "100" + "0"
    assert header_of(b"\xff\x0a" + int(bits[::-1], 2).to_bytes(8, "little")).has_preview


def test_a_later_page_of_an_ome_tiff_loses_the_description_aloud():
    tifffile.imwrite("a.ome.tif", np.moveaxis(RGB, 2, 0), photometric="minisblack")
    with pytest.warns(scanmend.ScanWarning, match="description is of all pages"):
        open_scan("a.ome.tif", page=2)


@pytest.mark.parametrize("pyramid", [False, True])
def test_group_4_with_a_palette_stays_group_4_unless_it_becomes_a_pyramid(pyramid):
    table = np.array([[250, 240, 200], [20, 0, 90]], np.uint8)
    strips = iter([fax_strip(PAGE)])
    tifffile.imwrite(
        "a.tif", strips, shape=PAGE.shape, dtype="u1", compression="zlib", colormap=np.zeros((3, 256), "u2")
    )
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        for name, value in {
            "Compression": 4,
            "BitsPerSample": 1,
            "ColorMap": (table.T * np.uint16(257)).ravel().tolist(),
        }.items():
            tiff.pages[0].tags[name].overwrite(value)
    save_scan(open_scan("a.tif"), "b.tif", pyramid=pyramid)
    with Image.open("b.tif") as result:
        assert (result.info["compression"] == "group4") != pyramid
        assert np.array_equal(result.convert("RGB"), table[PAGE.astype(int)])


@pytest.mark.parametrize(
    ("compression", "lossy"),
    [("webp", {"lossless": False}), ("jpegxl", {"distance": 2}), ("jpeg2000", {"level": 40, "reversible": False})],
)
def test_a_mask_in_a_tiff_is_lossy_if_its_tiles_are(compression, lossy):
    mask = np.zeros((48, 64, 3), np.uint8)
    mask[10:17, 5:50] = 255
    tifffile.imwrite("lossy.tif", mask, compression=compression, compressionargs=lossy)
    assert np.array_equal(np.squeeze(open_mask("lossy.tif").values), mask[..., 0] > 0)
    mask[30:33, 30:33] = 9
    tifffile.imwrite("exact.tif", mask, compression=compression, tile=(32, 32))
    assert np.array_equal(np.squeeze(open_mask("exact.tif").values), mask[..., 0] > 0)
