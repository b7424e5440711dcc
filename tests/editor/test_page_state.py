"""The page says only what is true now, and loses no stroke."""

import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
from editing import Page, box, brush, editing, served, started
from masters import put_pair
from pictures import damage, scene

from scanmend import open_mask, save_scan
from scanmend.editor.archive import ArchiveReview
from scanmend.editor.detection import Detections
from scanmend.editor.document import Document
from scanmend.editor.preview.fills import Fills
from scanmend.editor.preview.tiles import Tiles
from scanmend.engine.sharing import Stopped
from scanmend.io.storage.location import Location


@pytest.fixture
def gate(monkeypatch):
    """Give a function that makes a method wait until the returned event is set."""
    opened = threading.Event()

    def hold(kind, name):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *arguments: opened.wait(60) and method(*arguments))
        return opened

    yield hold
    opened.set()


def test_saved_is_said_only_while_it_is_so(page, editor):
    page.drag((50, 50))
    page.press("Save")
    assert page.text("saved") == "Saved" and "pixels filled" in page.text("note")
    page.drag((150, 50))
    assert (page.text("saved"), page.text("note")) == ("Not saved", "")
    page = Page(page.browser, editor.url)
    assert (page.text("saved"), page.text("note")) == ("Not saved", "")
    page.press("Undo")
    assert page.text("saved") == "Saved"
    Path("out.png").rename("version.png")
    page.until("text('saved') === 'Not saved'")
    page.press("Save")
    assert page.text("saved") == "Saved" and Path("out.png").read_bytes() == Path("version.png").read_bytes()


def test_somebody_elses_file_is_saved_beside_or_replaced_and_its_banner_goes_with_it(page, editor):
    page.drag((50, 50))
    Path("out.png").write_bytes(b"somebody's work")
    page.press("Save")
    assert page.text("saved") == "Not saved" and "out.png exists" in page.text("cause")
    Path("out.png").rename("theirs")
    page.until("!text('cause')")
    page = Page(page.browser, editor.url)
    assert not page.text("cause")
    Path("theirs").rename("out.png")
    page.until("text('cause').includes('exists')")
    page.press("Save as out-2.png")
    assert Path("out.png").read_bytes() == b"somebody's work" and open_mask("out-2.png.mask.png")[50, 50]
    assert (page.text("saved"), page.text("cause")) == ("Saved", "")
    Path("out-2.png").write_bytes(b"more work")
    page.until("text('cause').includes('exists')")
    page.press("Replace it")
    assert page.text("saved") == "Saved" and Path("out-2.png").read_bytes().startswith(b"\x89PNG")


def test_a_slow_fill_shows_that_it_works_and_marks_the_old_one(page, editor, gate):
    page.key("1")
    page.drag((100, 60), (140, 60))
    old = page.seen()
    opened = gate(Fills, "_run")
    page.named("Another seed").click()
    page.key("o", "keyDown")
    page.until("text('note').startsWith('Original') && text('note').includes('Filling… 50%')")
    page.key("o", "keyUp")
    # Chromium warns of a canvas that is read often, so each look is at a new copy.
    red = """(copy => {
        copy.drawImage(view.canvas, -Math.floor(view.x + 120), -Math.floor(view.y + 60));
        return copy.getImageData(0, 0, 1, 1).data[0];
    })(new OffscreenCanvas(1, 1).getContext('2d'))"""
    page.until(f"Math.abs({red} - {(int(old[60, 120, 0]) + 255) / 2}) < 2")
    assert page.named("Filling").is_displayed()
    opened.set()
    assert np.array_equal(page.seen(), editor.preview()) and not page.text("note")


def test_a_failed_tile_is_asked_for_again(page, editor, monkeypatch):
    def fail(*_):
        raise OSError(5, "Input/output error")

    page.key("1")
    with monkeypatch.context() as patch:
        patch.setattr(Tiles, "fill", fail)
        page.drag((100, 60))
        assert page.text("cause") == "Input/output error."
    page.until("!text('cause')")
    assert np.array_equal(page.seen(), editor.preview())


def test_a_cancelled_detection_puts_the_slider_back(visit, gate, monkeypatch):
    def stop(*_):
        raise Stopped

    shutil.copytree(Path(__file__).parents[1] / "stored/strokes1", ".", dirs_exist_ok=True)
    monkeypatch.setattr(Detections, "search", stop)
    opened = gate(Detections, "search")
    with editing() as editor:
        page = visit(editor)
        page.named("Sensitivity").send_keys("\ue014")  # the right arrow
        page.until("session.running && text('sensitivity-value') === '0.65'")
        page.named("Cancel").click()
        opened.set()
        page.until("text('note').includes('cancelled') && text('sensitivity-value') === '0.60'")


def test_a_lossy_output_is_warned_of_from_the_start_and_on_saving(visit):
    save_scan(scene(), "scan.png")
    with pytest.warns(match="JPEG is lossy"), editing(output="out.jpg") as editor:
        page = visit(editor)
        assert "JPEG is lossy" in page.text("warnings")
        page.drag((50, 50))
        page.press("Save")
        assert "JPEG is lossy" in page.text("note") and page.text("warnings").count("lossy") == 1


def test_a_brightened_view_is_announced(visit):
    save_scan(scene().astype(np.uint16) * 16, "scan.png")
    with editing() as editor:
        assert visit(editor).text("warnings") == "The view shows 4,095 as white, not 65,535."


def test_a_tab_keeps_its_strokes_and_goes_on_when_the_server_comes_back(visit, gate, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    save_scan(scene(), "scan.png")
    with editing(place=str(tmp_path)) as first:
        page = visit(first)
        page.drag((20, 20))
        monkeypatch.setattr(first.session, "cancel", gate(Document, "write_masks").set)  # once the server has stopped
        page.named("Save").click()
        page.until("text('job')")
    page.until("text('saved') === 'Not connected' && !text('job')")
    page.press("Dismiss")
    page.drag((60, 60))
    assert "keeps 1 change" in page.text("cause")
    page.press("Dismiss")
    page.press("Save")
    assert "does not answer" in page.text("cause")
    with editing(place=str(tmp_path)) as second:
        page.until("text('saved') === 'Not saved' && !session.hasUnsent && !text('cause')")
        assert second.mask()[[20, 60], [20, 60]].all() and page.browser.current_url == second.url
        assert second.request(f"{first.address.path}api/state")[0] == 403
    page.drag((90, 30))
    page.browser.get("about:blank")
    with editing(place=str(tmp_path)) as third:  # a new tab delivers what the closed one could not
        visit(third)
        assert third.mask()[30, 90] and third.scan["revision"] == 3


def test_a_deleted_folder_is_written_again(visit):
    save_scan(scene(), "scan.png")
    with editing(output="work/out.png") as editor:
        page = visit(editor)
        page.drag((20, 20))
        shutil.rmtree("work")
        page.drag((60, 60))
        page.press("Save")
        assert page.text("saved") == "Saved"
    with editing(output="work/out.png") as editor:
        assert editor.scan["saved"] and editor.mask()[[20, 60], [20, 60]].all()


def test_a_later_command_goes_on_from_the_saved_work_and_warns_until_the_next_save(visit, command):
    save_scan(scene(), "scan.png")
    save_scan(damage(), "mask.png")
    with started("scan.png -o a/out.png --mask mask.png --pipeline fast") as editor:
        editor.act(box(0, 0, 10, 10, "protect"))
        page = visit(editor)
        page.drag((20, 80))
        page.press("Save")
    Path("a").rename("b")
    assert command("replay", "b/out.png.record.json", "-o", "again.png")[0] == 0
    with pytest.warns(match="lie over the mask"), started("scan.png -o b/out.png") as editor:
        page = visit(editor)
        assert (page.text("saved"), page.named("Pipeline").get_property("value")) == ("Saved", "fast")
    earlier = open_mask("b/out.png.mask.png").values
    shutil.rmtree("b/out.png.edits")
    with pytest.warns(match="saved mask|paint that again"), started("scan.png -o b/out.png") as editor:
        page = visit(editor)
        assert page.text("saved") == "Not saved" and "protected or copied" in page.text("warnings")
        page.drag((100, 10))
        page.press("Save")
        assert (page.text("saved"), page.text("warnings")) == ("Saved", "")
    later = open_mask("b/out.png.mask.png").values
    assert later[earlier].all() and later[10, 100]


def test_an_inverted_negative_with_sprocket_holes_is_grey_on_the_screen(visit):
    negative = np.linspace(0.2, 1, 128)[:, None, None] * np.full((128, 128, 3), (210, 130, 80))
    negative[:24, np.arange(128) % 64 < 32] = 250
    save_scan(negative.astype(np.uint8), "scan.png")
    with editing() as editor:
        page = visit(editor)
        page.press("100%")
        page.press("Invert")
        shown = page.seen()[30:]
    assert np.ptp(shown, axis=2).max() <= 3 and shown[0].min() > shown[-1].max() + 100


def test_a_narrow_review_keeps_its_buttons_its_stroke_and_a_double_click_on_one_scan(visit, browser, archive):
    for name in "abc":
        put_pair(f"a scan with a long name {name}.tif")
    archive('pipeline = "fast"')
    screen = {"width": 360, "height": 640, "deviceScaleFactor": 1, "mobile": False}
    with served(ArchiveReview(Location.of("out"))) as editor:
        page = visit(editor)
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        try:
            page.settle()
            editor.act(box(1, 1, 9, 9), brush((5, 5), ink="erase"))
            page.poll()
            assert page.text("saved") == "Not saved"
            for name in ("saved", "save", "approve", "scans", "next-scan"):
                rect = browser.find_element("id", name).rect
                assert 0 <= rect["x"] < rect["x"] + rect["width"] <= 360
        finally:
            browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
        page.settle()
        page.mouse("Pressed", page.on_screen((50, 10))[0])
        page.key("PageDown")
        page.mouse("Released", page.on_screen((50, 10))[0])
        page.until("session.scan.name.endsWith('b.tif') && !session.isBusy")
        rect = page.named("Approve").rect
        for count in (1, 2):
            for kind in ("Pressed", "Released"):
                page.mouse(kind, {"x": rect["x"] + 9, "y": rect["y"] + 9}, clickCount=count)
            page.until("session.scan.name.endsWith('c.tif') && !session.isBusy")
        assert [each["approved"] for each in editor.ask("scans")] == [False, True, False] and not page.text("cause")
        editor.ask("open", {"number": 0})
        assert editor.mask()[10, 50]
