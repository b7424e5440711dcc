"""A mask may be a layer, a page or a channel, may be cropped or reduced, and may mark nothing."""

import struct
from pathlib import Path

import numpy as np
import photoshop
import pytest
import tifffile
from pictures import damage, disc, scene
from PIL import Image, PngImagePlugin
from scipy import ndimage

import scanmend
from scanmend import ScanWarning, open_mask, open_scan

RGB = scene(48, 64)
MASK = disc(48, 64, 6, (0.6, 0.4))
WHITE = MASK * np.uint8(255)
BOX = np.s_[20:38, 15:35]
LAYER = np.dstack([0 * WHITE, 0 * WHITE, 0 * WHITE, WHITE])


@pytest.fixture(autouse=True)
def scan():
    Image.fromarray(RGB).save("scan.png")


@pytest.fixture
def restore(command):
    """Restore, check that the mask used was `mask` and that the record replays, and return the messages."""

    def run(*words, mask=MASK, image=RGB):
        status, _, err = command("restore", *words, "-o", "out.tif", "--pipeline", "fast", "--overwrite", "--record")
        assert status == 0, err
        assert np.array_equal(open_mask("out.tif.mask.png"), mask)
        assert image is None or np.array_equal(open_scan("out.tif")[..., :3], scanmend.restore(image, mask, "fast"))
        assert command("replay", "out.tif.record.json", "-o", "again.tif", "--overwrite")[0] == 0
        return err

    return run


@pytest.mark.parametrize("erased", [np.s_[0, 0], np.s_[:, 52:]])
@pytest.mark.parametrize("hidden", [0, 255])
@pytest.mark.parametrize("invert", [False, True])
def test_erasing_part_of_an_opaque_mask_marks_nothing(erased, hidden, invert):
    pixels = np.dstack([255 - WHITE if invert else WHITE] * 3 + [np.full_like(WHITE, 255)])
    pixels[erased] = (hidden, hidden, hidden, 0)
    Image.fromarray(pixels).save("m.png")
    assert np.array_equal(open_mask("m.png", invert=invert), MASK)


def test_transparency_carries_the_mask_where_colour_does_not():
    Image.fromarray(np.dstack([RGB, 255 - WHITE])).save("holes.png")
    assert np.array_equal(open_mask("holes.png", invert=True), MASK)
    both = LAYER.copy()
    both[28:, :, :3] = 255
    Image.fromarray(both).save("both.png")
    with pytest.warns(ScanWarning, match="several colours and transparency"):
        assert np.array_equal(open_mask("both.png"), MASK)


@pytest.mark.parametrize("name", ["m.gif", "layer.gif", "m.bmp", "m.psd"])
def test_masks_in_other_formats(name):
    if name == "m.psd":
        Path(name).write_bytes(photoshop.psd(WHITE, 1))
    else:
        Image.fromarray(LAYER if name == "layer.gif" else WHITE).save(name)
    assert np.array_equal(open_mask(name), MASK)


@pytest.mark.parametrize("kind", ["psd", "16-bit psd", "layer mask", "tiff <", "tiff >"])
def test_a_photoshop_layer_of_the_scans_own_file(restore, command, kind):
    scale = np.uint16(257) if kind == "16-bit psd" else np.uint8(1)
    image = RGB * scale
    paint = WHITE[BOX] * scale
    dust = {0: 0 * paint, 1: 0 * paint, 2: 0 * paint} | (
        {-1: paint | ~paint, -2: paint} if "mask" in kind else {-1: paint}
    )
    layers = [("Background", 0, 0, dict(enumerate(np.moveaxis(image, 2, 0)))), ("Stäub", 20, 15, dust)]
    if kind.startswith("tiff"):
        tifffile.imwrite("a", image, byteorder=kind[-1], extratags=[photoshop.tiff_tag(layers, kind[-1])])
    else:
        Path("a").write_bytes(photoshop.psd(image, layers=layers))
    assert "layers are not kept" in restore("a", "--mask-layer", "stäub", image=image)
    assert np.array_equal(open_mask("a", layer=2), MASK)
    assert "are 1 'Background', 2 'Stäub'" in command("restore", "a", "--mask-layer", "x", "-o", "b.tif")[2]


@pytest.mark.parametrize("words", ["--mask-layer dust", "--mask-page 1", "--page 2 --mask a.tif --mask-page 1"])
def test_a_layer_that_gimp_saved_as_a_page(restore, words):
    place = [(286, 5, 1, (15, 300)), (287, 5, 1, (20, 300)), (285, 2, 0, "Dust")]
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(LAYER[BOX], extrasamples=[2], extratags=place, resolution=(300, 300), metadata=None)
        tiff.write(RGB, metadata=None)
    assert restore("a.tif", *words.split()) == ""


@pytest.mark.parametrize(("extra", "channel"), [(0, "Damage"), (0, "5"), (2, "5")])
def test_a_saved_selection_is_the_mask_and_is_not_filled(restore, extra, channel):
    pixels = np.dstack([RGB, WHITE[::-1], WHITE])
    names = photoshop.channel_names("Sky", "Damage")
    tifffile.imwrite(
        "a.tif", pixels, photometric="rgb", extrasamples=[0, extra], extratags=[(34377, 1, len(names), names)]
    )
    assert restore("a.tif", "--mask-channel", channel) == ""
    assert np.array_equal(tifffile.imread("out.tif")[..., 3:], pixels[..., 3:])


def test_an_unnamed_selection_is_kept_while_a_band_is_filled():
    pixels = np.dstack([RGB, WHITE, RGB[..., 0] | WHITE])
    tifffile.imwrite("a.tif", pixels, photometric="rgb", extrasamples=[0, 0])
    result = scanmend.restore(open_scan("a.tif"), MASK, "fast").values
    assert np.array_equal(result[..., 3], WHITE) and result[..., 4].max() < 255


@pytest.mark.parametrize("pixels", [LAYER, WHITE], ids=["layer", "opaque"])
@pytest.mark.parametrize(
    "chunk", [b"caNv" + struct.pack(">4i", 64, 48, 15, 20), b"oFFs" + struct.pack(">iiB", 15, 20, 0)]
)
def test_a_cropped_layer_is_put_in_its_place(restore, chunk, pixels):
    Image.fromarray(pixels[BOX]).save("m.png")
    data = Path("m.png").read_bytes()
    with Path("m.png").open("wb") as file:
        file.write(data[:33])
        PngImagePlugin.putchunk(file, chunk[:4], chunk[4:])
        file.write(data[33:])
    assert restore("scan.png", "--mask", "m.png") == ""
    assert np.array_equal(open_mask("m.png", like=RGB), MASK)
    assert np.array_equal(open_mask("m.png", like=RGB[BOX]), MASK[BOX])  # both were cropped


def test_a_smaller_copy_is_scaled_up_with_a_notice(restore):
    small = disc(12, 16, 2)
    Image.fromarray(small).save("m.png")
    large = small.repeat(4, axis=0).repeat(4, axis=1)
    assert "m.png is 16x12 pixels, so it is scaled up to 64x48" in restore("scan.png", "--mask", "m.png", mask=large)
    Image.fromarray(odd := damage(70, 47)).save("odd.png")
    with pytest.warns(ScanWarning, match="scaled up"):
        found = open_mask("odd.png", like=np.empty((1541, 1025))).values
    assert (found == np.array(Image.fromarray(odd).resize((1025, 1541), Image.Resampling.NEAREST))).mean() > 0.9999


def test_page_reaches_the_mask(restore, command):
    tifffile.imwrite("a.tif", np.stack([255 - RGB, RGB]), photometric="rgb")
    tifffile.imwrite("m.tif", np.stack([WHITE[::-1], WHITE]), photometric="minisblack")
    Image.fromarray(MASK).save("m.png")
    for mask in ("m.tif", "m.png"):
        assert restore("a.tif", "--page", 2, "--mask", mask) == ""
    assert restore("scan.png", "--mask", "m.tif", "--mask-page", 1, mask=MASK[::-1]) == ""
    assert (
        "has 2 pages; choose one with --mask-page"
        in command("restore", "scan.png", "--mask", "m.tif", "-o", "b.tif")[2]
    )


def test_paint_that_is_only_near_the_colour_is_named_with_cures_that_work(restore):
    Image.fromarray(np.where(MASK[..., None], np.uint8([237, 28, 36]), RGB)).save("a.png")
    err = restore("a.png", "--mask-color", "red", mask=MASK & False, image=None)
    assert err.count("\n") == 1 and "--mask-color 237,28,36 or --mask-tolerance 16" in err
    assert (
        restore("a.png", "--mask-color", "237,28,36")
        == restore("a.png", "--mask-color", "red", "--mask-tolerance", "16%")
        == ""
    )


def test_soft_edges_get_a_warning_whose_cure_covers_them(command):
    opacity = np.clip(1 - ndimage.distance_transform_edt(~MASK) / 4, 0, 1)[..., None]
    Image.fromarray(np.rint(RGB + opacity * ([255, 0, 255] - RGB)).astype(np.uint8)).save("a.png")
    words = ["restore", "a.png", "--mask-color", "magenta", "-o", "b.png", "--dry-run"]
    err = command(*words)[2]
    assert "soft edges" in err and command(*words, *err.split()[-2:])[2] == ""
    assert open_mask("a.png", color=(255, 0, 255), grow=int(err.split()[-1])).values[opacity[..., 0] > 0.1].all()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("scan.png --mask black.png", "black.png is all black"),
        ("scan.png --mask opaque.png --invert-mask", "opaque.png is all white"),
        ("opaque.png --mask-alpha", "opaque everywhere"),
        ("scan.png --mask-color lime", "nor is any colour near it"),
        ("scan.png --mask m.png --protect m.png", "may lie under m.png"),
        ("float.tif", "has no NaN"),
    ],
)
def test_an_empty_mask_gets_one_warning_with_its_cause(command, words, cause):
    Image.new("L", (64, 48)).save("black.png")
    Image.new("RGBA", (64, 48), "white").save("opaque.png")
    Image.fromarray(MASK).save("m.png")
    tifffile.imwrite("float.tif", np.ones((48, 64), np.float32))
    status, _, err = command("restore", *words.split(), "-o", "b.tif")
    assert status == 0 and err.count("\n") == 1 and "mask is empty" in err and cause in err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--mask-layer dust", "has no layers"),
        ("--mask-channel 4", "its channels are 1, 2, 3"),
        ("--mask-page 1", "both the scan and its mask"),
        ("--mask-tolerance 9", "goes with --mask-color"),
        ("--mask-channel 1 --detect", "no other mask flag"),
    ],
)
def test_a_part_that_cannot_be_a_mask_is_refused(command, words, cause):
    status, _, err = command("restore", "scan.png", *words.split(), "-o", "b.tif")
    assert status == 2 and err.count("\n") == 1 and cause in err
