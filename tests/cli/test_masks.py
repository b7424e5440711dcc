"""A mask means the same however it was saved."""

import numpy as np
import pytest
import tifffile
from pictures import damage, scene
from PIL import Image
from scipy import ndimage

import scanmend
from scanmend import open_mask, open_scan

MASK = damage()
BYTES = MASK.astype(np.uint8)


def painted(ink, paper):
    return Image.fromarray(np.where(MASK[..., None], np.uint8(ink), np.uint8(paper)))


SAVERS = {
    "1-bit": lambda: Image.fromarray(MASK).save("m", "PNG"),
    "0/1": lambda: Image.fromarray(BYTES).save("m", "PNG"),
    "0/255": lambda: Image.fromarray(255 * BYTES).save("m", "PNG"),
    "16-bit": lambda: Image.fromarray(BYTES * np.uint16(256)).save("m", "PNG"),
    "palette": lambda: painted((255, 255, 255), (0, 0, 0)).quantize(2).save("m", "PNG"),
    "faint blue": lambda: painted((0, 0, 1), (0, 0, 0)).save("m", "PNG"),
    "white is zero": lambda: tifffile.imwrite("m", ~MASK, photometric="miniswhite"),
    "black on a layer": lambda: painted((0, 0, 0, 9), (255, 255, 255, 0)).save("m", "PNG"),
    "opaque alpha": lambda: painted((255, 255, 255, 255), (0, 0, 0, 255)).save("m", "PNG"),
    "nearly opaque": lambda: painted((255, 255, 255, 255), (0, 0, 0, 254)).save("m", "PNG"),
    "lossy jp2": lambda: Image.fromarray(255 * BYTES).save("m", "JPEG2000", irreversible=True),
    "jpeg": lambda: Image.fromarray(255 * BYTES).save("m", "JPEG", quality=70),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(scene()).save("scan.png")


@pytest.fixture
def restored(command):
    def run(image, *words):
        status, _, err = command("restore", image, "-o", "out.tif", "--pipeline", "fast", "--overwrite", *words)
        assert (status, err) == (0, "")
        return open_scan("out.tif").values

    return run


def expected(mask=MASK, image=None, **options):
    return scanmend.restore(scene() if image is None else image, mask, "fast", **options)


@pytest.mark.parametrize("kind", SAVERS)
def test_every_way_to_save_a_mask(kind):
    SAVERS[kind]()
    assert np.array_equal(open_mask("m"), MASK)


def test_an_inverted_mask_is_doubted_and_can_be_turned(command, restored):
    painted((255, 250, 250), (255, 255, 255)).save("faint.png")
    assert np.array_equal(restored("scan.png", "--mask", "faint.png", "--invert-mask"), expected())
    Image.fromarray(~MASK).save("m.png")
    status, _, err = command("restore", "scan.png", "--mask", "m.png", "-o", "b.png", "--pipeline", "fast")
    assert status == 0 and "--invert-mask" in err


def test_growing(restored):
    Image.fromarray(MASK).save("m.png")
    assert np.array_equal(
        restored("scan.png", "--mask", "m.png", "--grow", 3), expected(ndimage.distance_transform_edt(~MASK) < 3.5)
    )


def test_a_soft_mask(restored):
    Image.fromarray(BYTES * 100).save("m.png")
    assert np.array_equal(restored("scan.png", "--mask", "m.png", "--soft-mask"), expected(BYTES * 100, soft_mask=True))


@pytest.mark.parametrize("colour", ["magenta", "ff00ff", "#f0f", "255,0,255"])
def test_damage_painted_onto_the_image(restored, colour):
    Image.fromarray(np.where(MASK[..., None], np.uint8([255, 0, 255]), scene())).save("a.png")
    assert np.array_equal(restored("a.png", "--mask-color", colour), expected())


def test_a_colour_is_not_found_where_it_was_not_painted():
    painted((0, 0, 0, 255), (0, 0, 0, 0)).save("layer.png")
    assert np.array_equal(open_mask("layer.png", color=(0, 0, 0)), MASK)
    painted((255, 0, 0), (200, 70, 60)).save("brick.jpg", quality=92)
    found = open_mask("brick.jpg", color=(255, 0, 0)).values
    assert found[MASK].mean() > 0.95 and not found[~ndimage.binary_dilation(MASK, iterations=5)].any()


def test_damage_erased_from_the_image(restored):
    Image.fromarray(np.dstack([scene(), 255 - 255 * BYTES])).save("a.png")
    result = restored("a.png", "--mask-alpha")
    assert np.array_equal(result[..., :3], expected()) and (result[..., 3] == 255).all()


def test_nan_is_damage(restored):
    image = scene(dtype=np.float32)
    image[MASK, 1] = np.nan
    tifffile.imwrite("a.tif", image, photometric="rgb")
    Image.fromarray(MASK & (np.arange(112) < 50)).save("half.png")
    whole = expected(MASK, image)
    assert np.isfinite(whole).all() and np.array_equal(expected(np.zeros_like(MASK), image), whole)
    assert np.array_equal(restored("a.tif"), whole) and np.array_equal(restored("a.tif", "--mask", "half.png"), whole)


@pytest.mark.parametrize(
    ("words", "cause"), [([], "say where"), (["--mask-alpha"], "no alpha"), (["--mask-color", "x"], "colour")]
)
def test_no_mask_is_refused(command, words, cause):
    status, _, err = command("restore", "scan.png", "-o", "b.png", *words)
    assert status == 2 and cause in err
