import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from film import SHAPE, colour_film, drawn, film, over, smooth, specks
from masters import MASK, damaged, put, record
from PIL import Image, ImageFont

from scanmend import InputError, open_mask
from scanmend.restoration import restore
from scanmend.restoration.record import read_record

# This detector is sure of red, and just believes in green. It notes each tile that it is asked about.
DETECTOR = """
import numpy as np, scanmend

class Coloured(scanmend.stages.Detector):
    def probability(self, tile):
        with open(__file__ + ".asked", "a") as file:
            file.write(".")
        red, green, blue = np.moveaxis(tile.image, 2, 0)
        return np.where(red - blue > 0.2, 1, 0.7 * (green - blue > 0.2))

coloured = Coloured()
"""
SURE, DOUBTFUL = (0.3, 0, 0), (0, 0.3, 0)
OWN = ("--detect", "--detector", "mine.py:coloured")


@pytest.fixture
def reasons(command):
    """Restore a picture with a record, and give its reasons."""
    Path("mine.py").write_text(DETECTOR)

    def run(picture, *words):
        put("a.tif", picture if picture.dtype == np.uint8 else np.uint8(255 * picture.clip(0, 1)))
        words = ("restore", "a.tif", "-o", "b.tif", "--record", "--overwrite", "--pipeline", "fast", *words)
        assert command(*words)[0] == 0
        return record("b.tif")["event"]["attention"]

    return run


def dots(count, colour, shape=SHAPE, left=20):
    picture = np.full((*shape, 3), 0.7)
    for number in range(count):
        picture[100:105, left + 30 * number :][:, :5] = colour
    return picture


def test_a_clean_scan_with_an_empty_mask_is_a_plain_success(reasons, with_encoder):
    put("black.png", np.zeros(SHAPE, bool))
    for words in (["--detect"], ["--mask", "black.png"], ["--mask-color", "lime"]):
        assert reasons(film(), *words) == []
        event = record("b.tif")["event"]
        assert (event["outcome"], event["warnings"]) == ("success", [])


def test_a_wide_loss_is_a_reason(reasons, with_encoder):
    y, x = np.indices(SHAPE)
    loss = np.hypot((y - 150) / 42, (x - 250) / 55) + 0.08 * smooth(3) + 0.12 * smooth(9, 1) < 1
    picture = (0.1 + 0.7 * colour_film().mean(axis=2, keepdims=True)) * (1, 0.88, 0.72)
    assert reasons(over(picture, loss, (0.96, 0.93, 0.86)), "--detect")[0].startswith("A wide loss was found")


def test_detection_without_the_large_model_is_a_reason(reasons):
    assert reasons(film(), "--detect") == ["The damage was sought without the large model, so much of it may be left."]


def test_many_doubtful_marks_are_a_reason_but_sure_or_few_ones_are_not(reasons):
    assert reasons(dots(8, SURE), *OWN) == []
    assert reasons(dots(2, DOUBTFUL), *OWN) == []
    assert reasons(dots(8, DOUBTFUL), *OWN) == ["Many marks are doubtful: 8 of 8."]
    put("protect.png", np.indices(SHAPE)[1] < 200)
    assert reasons(dots(8, DOUBTFUL), *OWN, "--protect", "protect.png") == []


def test_an_unusual_amount_is_a_reason(reasons):
    assert reasons(over(dots(0, SURE), specks(200), SURE, 0), *OWN)[0].startswith("An unusual amount was filled: ")
    picture = dots(0, SURE)
    picture[50:80, 50:90] = SURE
    assert reasons(picture, *OWN) == ["An unusual amount was filled in one place: 1.0% of the picture."]
    assert open_mask("b.tif.mask.png").sum() == 1200
    assert reasons(picture, "--mask-color", "76,0,0") == []


@pytest.mark.parametrize("kind", ["text", "stars"])
def test_a_mark_among_text_or_stars_is_a_reason_but_one_far_from_them_is_not(reasons, kind):
    if kind == "text":
        shapes = drawn(lambda pen: pen.text((10, 10), "Timber 1,204.5\n" * 12, 255, ImageFont.load_default(18)))
    else:
        shapes = specks(300) & (np.indices(SHAPE)[1] < 150)
    ground, ink, mark = (0.9, 0.1, SURE) if kind == "text" else (0.25, 0.9, (1, 0.8, 0.7))
    for x, expected in ((70, ["Some marks lie on what looks like text or stars: 1 of 1."]), (330, [])):
        picture = over(np.full((*SHAPE, 3), ground), shapes, ink)
        picture[120:124, x : x + 4] = mark
        assert reasons(picture, *OWN) == expected


def test_each_tile_is_searched_once_and_its_counts_outlast_an_interruption(reasons, command):
    picture = dots(60, DOUBTFUL, (200, 2100), left=40)
    with mock.patch.object(restore.record, "make_record", side_effect=KeyboardInterrupt), pytest.raises(AssertionError):
        reasons(picture, *OWN, "-o", "b.zarr")
    assert command("restore", "a.tif", "-o", "b.zarr", "--record", "--pipeline", "fast", *OWN)[0] == 0
    assert record("b.zarr")["event"]["attention"] == ["Many marks are doubtful: 60 of 60."]
    assert Path("mine.py.asked").read_text() == "..."


def test_the_counts_come_back_from_a_cluster(reasons, cluster):
    words = ("--scheduler", cluster.scheduler_address)
    assert reasons(dots(8, DOUBTFUL), *OWN, *words) == ["Many marks are doubtful: 8 of 8."]


def test_a_warning_about_the_mask_is_a_reason_but_one_about_metadata_is_not(reasons, command):
    put("small.png", MASK[::2, ::2])
    assert reasons(damaged(), "--mask", "small.png") == [
        "There is a warning: the mask small.png is 32x24 pixels, so it is scaled up to 64x48."
    ]
    put("mask.png", MASK)
    Image.fromarray(damaged()).save("c.gif", save_all=True, append_images=[Image.fromarray(damaged(1))], duration=50)
    command("restore", "c.gif", "--mask", "mask.png", "-o", "c.tif", "--record", "--pipeline", "fast")
    event = record("c.tif")["event"]
    assert "timing of its animation is not kept" in event["warnings"][0] and event["attention"] == []


@pytest.mark.parametrize("wrong", ["look", [1]])
def test_a_record_with_malformed_reasons_is_refused(reasons, wrong):
    reasons(dots(1, SURE), *OWN)
    made = record("b.tif")
    made["event"]["attention"] = wrong
    Path("bad.json").write_text(json.dumps(made))
    with pytest.raises(InputError, match=r"event\.attention"):
        read_record(Path("bad.json"))
