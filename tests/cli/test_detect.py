import hashlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from pictures import disc, scene
from PIL import Image

import scanmend
from scanmend import open_mask, open_scan
from scanmend.engine.scheduling import local_threads
from scanmend.stages.detect.small_network import WEIGHTS
from scanmend.stages.detect.visible import FittedVisibleDust

SHAPE = (120, 160)
# Only the infrared can tell that the first is dust, and that the second is part of the picture.
FAINT, STAR = disc(*SHAPE, 4, (0.3, 0.3)), disc(*SHAPE, 3, (0.7, 0.7)) | disc(*SHAPE, 2, (0.72, 0.72))
NOISE = np.random.default_rng(0).normal(0, 300, (*SHAPE, 4))
RGB = (20000 - 1000 * FAINT[..., None] + 40000 * STAR[..., None] + NOISE[..., :3]).astype(np.uint16)
INFRARED = (55000 - 30000 * FAINT + NOISE[..., 3]).astype(np.uint16)


def silverfast(subfiletype, infrared=INFRARED[::2, ::2], **options):
    with tifffile.TiffWriter("scan.tif") as tiff:
        tiff.write(RGB, metadata=None, **options)
        tiff.write(RGB[::8, ::8], subfiletype=1, metadata=None)
        tiff.write(infrared, metadata=None, subfiletype=subfiletype & 3 or 2)
    if subfiletype == 4:  # which tifffile writes only for 1-bit pages
        with tifffile.TiffFile("scan.tif", mode="r+") as tiff:
            tiff.pages[2].tags[254].overwrite(4)


def marks_only(wanted, other):
    mask = open_mask("mask.png").values
    return mask[wanted].all() and not mask[other].any() and mask.sum() < 8 * wanted.sum()


@pytest.mark.parametrize(
    "layout", ["alpha", "extra", "page", "reduced page", "mask page", "file", "subifd", "dng", "dng with a preview"]
)
def test_infrared_is_found_wherever_a_scanner_puts_it(command, layout):
    words = []
    if layout in ("alpha", "extra"):
        tifffile.imwrite(
            "scan.tif", np.dstack([RGB, INFRARED]), photometric="rgb", extrasamples=[2 * (layout == "alpha")]
        )
    elif layout == "subifd":
        with tifffile.TiffWriter("scan.tif") as tiff:
            tiff.write(RGB, subifds=1, metadata=None)
            tiff.write(INFRARED, metadata=None)
    elif layout.startswith("dng"):
        tags = {"extratags": [(50706, "B", 4, (1, 4, 0, 0), True)], "metadata": None}
        with tifffile.TiffWriter("scan.tif") as tiff:
            if "preview" in layout:
                tiff.write(np.zeros((30, 40, 3), np.uint8), subfiletype=1, subifds=1, **tags)
            tiff.write(np.dstack([RGB, INFRARED]), photometric=34892, planarconfig="contig", extrasamples=[0], **tags)
    elif layout == "file":
        tifffile.imwrite("scan.tif", RGB)
        tifffile.imwrite("ir.tif", np.dstack([INFRARED] * 3))
        words = ["--infrared", "ir.tif"]
    else:
        silverfast({"page": 2, "reduced page": 1, "mask page": 4}[layout])
    status, out, err = command("detect", "scan.tif", "-o", "mask.png", *words)
    assert status == 0 and "found in the infrared" in out and marks_only(FAINT, STAR)
    assert ("page 2" in err) == (layout == "page")
    assert command("restore", "scan.tif", "--detect", "-o", "out.tif", *words)[0] == 0
    restored = open_scan("out.tif").values
    assert restored[FAINT, :3].mean() > 19700 and np.array_equal(restored[STAR, :3], RGB[STAR])
    with tifffile.TiffFile("out.tif") as tiff:
        assert not tiff.is_dng and ("is a DNG" in err) == layout.startswith("dng")
    assert layout != "alpha" or np.array_equal(restored[..., 3], INFRARED)


def test_an_infrared_page_turns_with_its_picture_and_is_not_dropped_in_silence(command):
    silverfast(4, INFRARED, extratags=[(274, 3, 1, 6)])
    command("detect", "scan.tif", "-o", "mask.png")
    assert marks_only(np.rot90(FAINT, -1), np.rot90(STAR, -1))
    assert np.array_equal(scanmend.open_infrared("scan.tif")[..., 0], np.rot90(INFRARED, -1))
    assert "page of infrared" in command("restore", "scan.tif", "--mask", "mask.png", "-o", "out.tif")[2]


@pytest.mark.parametrize(
    ("alpha", "words"),
    [(np.full(SHAPE, 65535), []), (65535 * ~disc(*SHAPE, 20, (0.2, 0.2)), []), (INFRARED, ["--infrared", "none"])],
)
def test_true_transparency_is_not_infrared(command, alpha, words):
    tifffile.imwrite("scan.tif", np.dstack([RGB, alpha]).astype(np.uint16), photometric="rgb", extrasamples=[2])
    assert "without infrared" in command("detect", "scan.tif", "-o", "mask.png", *words)[1] and marks_only(STAR, FAINT)


def test_silver_film_is_named_and_searched_without_infrared(command):
    grey = scene(200, 260, 1, np.uint16)[..., 0]
    tifffile.imwrite("scan.tif", np.dstack([grey] * 4), photometric="rgb", extrasamples=[2])
    status, out, err = command("restore", "scan.tif", "--detect", "-o", "out.tif")
    assert (
        status == 0 and "found without infrared" in out and "scan.tif: the picture itself shows in the infrared" in err
    )


def test_polarity_and_size_limit_what_is_marked_and_compare_detects_too(command):
    tifffile.imwrite("scan.tif", RGB)
    for words in (["--polarity", "dark"], ["--size", 2]):
        assert "marked 0 pixels" in command("detect", "scan.tif", "-o", "mask.png", "--overwrite", *words)[1]
    assert command("compare", "scan.tif", "--detect", "--polarity", "bright", "--pipeline", "fast", "-o", "out")[0] == 0
    assert open_scan("out/fast.tif").max() < 25000


@pytest.mark.parametrize("words", [["--detect"], ["--mask", "star.png"]])
def test_protected_areas_stay_as_they_are(command, words):
    tifffile.imwrite("scan.tif", RGB)
    Image.fromarray(STAR).save("star.png")
    Image.fromarray(disc(*SHAPE, 20, (0.7, 0.7))).save("keep.png")
    assert "filled 0 pixels" in command("restore", "scan.tif", "-o", "out.tif", "--protect", "keep.png", *words)[1]


def test_the_mask_can_be_edited_and_handed_back(command):
    tifffile.imwrite("scan.tif", RGB)
    assert command("detect", "scan.tif", "-o", "mask.png", "--preview", "preview.png", "--grow", 2)[0] == 0
    mask = np.array(Image.open("mask.png"))
    assert set(np.unique(mask)) == {0, 255} and Image.open("preview.png").width > 2 * SHAPE[1]
    command("restore", "scan.tif", "--mask", "mask.png", "-o", "two steps.tif")
    command("restore", "scan.tif", "--detect", "--grow", 2, "-o", "one step.tif")
    assert (
        np.array_equal(open_scan("one step.tif"), open_scan("two steps.tif"))
        and open_scan("one step.tif").max() < 25000
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("detect scan.tif -o out.jpg", "JPEG would blur"),
        ("detect scan.tif -o scan.tif --overwrite", "never written"),
        ("detect scan.tif -o out.png --infrared channel", "has no infrared channel"),
        ("detect scan.tif -o out.png --infrared gone.tif", "gone.tif"),
        ("detect scan.tif -o out.png --sensitivity 50", "from 0 to 1"),
        ("restore scan.tif -o out.png --detect --mask scan.tif", "no other mask flag"),
        ("detect scan.tif -o out.png --model scan.tif", "cannot use the model"),
        ("restore scan.tif -o out.png --model a.onnx --mask scan.tif", "--model goes with --detect"),
        ("detect scan.tif -o out.png --detector mine", "--detector must be FILE.py:NAME"),
        ("detect scan.tif -o out.png --detector gone.py:mine", "gone.py"),
        ("restore scan.tif -o out.png --detector a.py:b --mask scan.tif", "--detector goes with --detect"),
        ("restore scan.tif -o out.png --size 9 --mask scan.tif", "--size goes with --detect"),
    ],
)
def test_bad_input(command, words, cause):
    tifffile.imwrite("scan.tif", RGB)
    status, _, err = command(*words.split())
    assert status == 2 and cause in err and [path.name for path in Path().iterdir()] == ["scan.tif"]


def test_the_record_says_which_models_ran(command, either_way, request):
    tifffile.imwrite("scan.tif", RGB)
    _, _, err = command("restore", "scan.tif", "--detect", "--record", "--pipeline", "fast", "-o", "out.tif")
    record = json.loads(Path("out.tif.record.json").read_text())
    alone = "with_encoder" not in request.fixturenames
    assert record["detector"]["models"]["small network"] == hashlib.sha256(WEIGHTS.read_bytes()).hexdigest()
    assert ("facebook/dinov2-small" in record["detector"]["models"]) != alone
    assert ("without the large model" in err) == ("without the large model" in str(record["event"])) == alone


def test_a_memory_limit_holds_for_detection_too(command, monkeypatch):
    tifffile.imwrite("scan.tif", RGB)
    threads, search = [], FittedVisibleDust.log_odds
    monkeypatch.setattr(FittedVisibleDust, "log_odds", lambda *each: threads.append(local_threads()) or search(*each))
    words = ["restore", "scan.tif", "--detect", "--pipeline", "fast", "-o", "out.tif", "--workers", 4, "--memory-limit"]
    status, _, err = command(*words, "700MiB")
    needed = re.search(r"detection in scan.tif needs (\d+) MiB", err)
    assert status == 2 and needed and not threads
    assert command(*words, f"{needed[1]}MiB")[0] == 0 and threads == [1]
    assert f"projected memory: {needed[1]} MiB" in command(*words, f"{needed[1]}MiB", "--dry-run")[1]


def test_each_frame_of_a_stack_is_searched_before_the_next_is_looked_at(command, monkeypatch):
    tifffile.imwrite("scan.tif", np.stack([RGB, RGB[::-1], RGB[:, ::-1]]), photometric="rgb")
    steps = []
    for name in ("informed", "log_odds"):
        real = getattr(FittedVisibleDust, name)
        monkeypatch.setattr(FittedVisibleDust, name, lambda *each, f=real: steps.append(f.__name__) or f(*each))
    assert command("detect", "scan.tif", "--size", 60, "-o", "masks.tif")[0] == 0
    assert steps == ["informed", "log_odds"] * 3
