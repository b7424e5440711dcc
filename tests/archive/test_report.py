"""These tests open the report from the disk in headless Chromium."""

import os
import shutil
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import numpy as np
import pytest
from masters import MASK, damaged, put, put_pair, record
from pictures import disc
from PIL import Image
from selenium import webdriver
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from scanmend.archive.outcome import Outcome, Status
from scanmend.archive.output_folder import OutputFolder
from scanmend.archive.report.page import Report
from scanmend.io.storage.location import Location

HOSTILE = "<img src=x onerror=document.title=1> '\"&amp; #1 100% $data <!--<script>.tif"
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not program or not driver:
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = [*FLAGS.split(), f"user-data-dir={tmp_path_factory.mktemp('profile')}", "window-size=1300,1000"]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND", "no-proxy-server", "disable-dev-shm-usage"]
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running


@pytest.fixture
def find(browser):
    """Open the report if that is not yet done, and return the elements that a selector matches."""

    def matches(selector):
        if browser.current_url != (address := Path("out/scanmend-report/index.html").absolute().as_uri()):
            browser.get(address)
        return browser.find_elements("css selector", selector)

    return matches


def shown(element):
    element.screenshot("shot.png")
    return np.array(Image.open("shot.png").convert("RGB")).astype(int)


def test_failures_come_first_and_names_stay_text(archive, browser, find):
    put_pair(HOSTILE)
    put("in/m.tif", damaged())
    put_pair("z</script><b>/bad.tif")
    put("in/z</script><b>/bad.tif", b"junk")
    archive()
    titles = [title.text for title in find("h2")]
    assert titles == ["failed z</script><b>/bad.tif", "no mask m.tif", f"restored {HOSTILE}"]
    assert (
        "not a TIFF" in find("article")[0].text and not find("b, img[src=x]") and browser.title == "Restoration report"
    )
    targets = [urlsplit(each.get_attribute("href") or each.get_attribute("src")) for each in find("a, img")]
    assert len(targets) > 8 and all(url.scheme == "file" and Path(url2pathname(url.path)).is_file() for url in targets)
    assert not browser.get_log("browser")


def test_the_slider_the_mask_and_the_crops_show_the_largest_repairs(archive, browser, find):
    large = disc(1000, 1400, 20, (0.7, 0.8))
    small = disc(1000, 1400, 8, (0.3, 0.2))
    put("in/a.png", np.where(large | small, 255, 90).astype(np.uint8))
    put("in/a.mask.png", large | small)
    archive('pipeline = "fast"')
    assert [each.text for each in find(".crop figcaption")] == [
        "Full size, at x 1120, y 700",
        "Full size, at x 280, y 300",
    ]
    WebDriverWait(browser, 30).until(lambda _: all(image.get_property("naturalWidth") for image in find("img")))
    crop = find(".crop .view")[0]
    (slider,) = find("[type=range]")
    (tick,) = find("[type=checkbox]")
    slider.send_keys(Keys.END)
    assert abs((shown(crop)[4:-4, 4:-4, 1] > 170).sum() - large.sum()) < 60
    slider.send_keys(Keys.HOME)
    assert abs(shown(crop)[4:-4, 4:-4] - 90).max() < 6
    tick.click()
    assert abs((np.ptp(shown(crop)[4:-4, 4:-4], axis=2) > 100).sum() - large.sum()) < 60
    crop.click()
    assert abs(float(slider.get_property("value")) - 50) < 2


def test_thousands_of_scans_are_paged_filtered_and_searched(archive, find):
    put_pair("good.tif")
    for number in range(3000):
        Path(f"in/{number:04}.tif").touch()
    archive()
    assert len(find("article")) == 25 and find("#position")[0].text == "1 to 25 of 3,001"
    find("#next")[0].click()
    assert find("h2")[0].text == "no mask 0025.tif"
    find("button[value=restored]")[0].click()
    assert [title.text for title in find("h2")] == ["restored good.tif"]
    find("button[value=all]")[0].click()
    find("#search")[0].send_keys("2999")
    assert [title.text for title in find("h2")] == ["no mask 2999.tif"]


def test_scans_that_need_a_look_come_first_and_can_be_found_and_sorted(archive, find):
    columns = np.indices(MASK.shape)[1]
    for name, mask in (
        ("a", columns < 1),
        ("b", columns < 4),
        ("small", columns[::2, ::2] < 1),
        ("wide", columns < 16),
    ):
        put(f"in/{name}.tif", damaged())
        put(f"in/{name}.mask.png", mask)
    archive('pipeline = "fast"')

    def names():
        return [name.text.removesuffix(".tif") for name in find("bdi")]

    assert names() == ["small", "wide", "a", "b"]
    assert find(".flagged .attention")[1].text == "An unusual amount was filled: 25.0% of the picture."
    Select(find("#order")[0]).select_by_value("share")
    assert names() == ["wide", "b", "small", "a"]
    find("button[value='to look at']")[0].click()
    assert names() == ["wide", "small"]
    find("#search")[0].send_keys("Scaled up")
    assert names() == ["small"]


def test_reviews_and_skipped_files_are_shown(archive, find):
    put_pair("a.tif")
    put("in/a.mask.png", np.indices(MASK.shape)[1] < 16)
    archive('pipeline = "fast"')
    report = Report(Path("in"), OutputFolder(Location.of("in"), Location.of("out")))
    for name, approved, corrected in (("a", True, False), ("b", True, True), ("c", False, True)):
        made = record("out/a.tif")
        made["event"]["review"] = {"approved": approved, "corrected": corrected}
        made["inputs"] |= {"exact_mask": made["inputs"].pop("given_mask")} if corrected else {}
        report.add(Outcome(name, Status.UNCHANGED, "", "a.tif", made))
    report.add_skipped("Letter.pdf", "it is no picture")
    report.write()

    def titles():
        return [title.text for title in find("h2")]

    assert titles()[:3] == ["unchanged c corrected", "unchanged a approved", "unchanged b approved, corrected"]
    assert ["Corrected in the editor" in each.text for each in find("dl")] == [True, False, True]
    assert ',"approved, corrected",' in Path("out/scanmend-report/scans.csv").read_text()
    for choice, count in (("approved", 2), ("corrected", 2), ("not approved", 1), ("to look at", 1), ("all", 4)):
        find(f"button[value='{choice}']")[0].click()
        assert len(titles()) == count
    find("#search")[0].send_keys("letter")
    assert titles() == ["skipped Letter.pdf"]
