"""A restoration opens each of its files once, however much it asks of them."""

import numpy as np
import pytest
import tifffile
from pictures import damage, scene

from scanmend import save_scan
from scanmend.io.formats import reading
from scanmend.io.storage.location import Location
from scanmend.restoration.opening import open_files
from scanmend.restoration.request import Detection, Request


@pytest.mark.parametrize(
    "settings",
    [
        {"page": 1, "detect": Detection()},
        {"mask_page": 2},
        {"page": 1, "mask_page": 2, "guide_page": 1},
        {"mask_channel": 1},
    ],
    ids=["sought for infrared", "with its mask on a page", "as its own guide too", "as a stack"],
)
def test_a_tiff_is_opened_once(monkeypatch, settings):
    tifffile.imwrite("scan.tif", np.stack([scene()[..., 0], damage() * np.uint8(255)]))
    master = Location.of("scan.tif")
    openings = []
    opener = tifffile.TiffFile
    monkeypatch.setattr(tifffile, "TiffFile", lambda path: openings.append(opener(path)) or openings[-1])
    opened = open_files(Request(master=master, guide=master if "guide_page" in settings else None, **settings))
    assert opened.frames[0].scan.shape == (96, 112, 1)
    assert len(openings) == 1
    assert openings[0].filehandle.closed


def test_a_png_that_holds_its_own_mask_is_decoded_once(monkeypatch):
    save_scan(np.dstack([scene(), damage() * np.uint8(255)]), "scan.png")
    decoded = []
    monkeypatch.setitem(reading.READERS, rb"\x89PNG", lambda *given: decoded.append(given) or reading.read_png(*given))
    opened = open_files(Request(master=Location.of("scan.png"), mask_channel=4))
    assert np.array_equal(opened.frames[0].mask, damage())
    assert len(decoded) == 1
