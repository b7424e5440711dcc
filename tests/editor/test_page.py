"""These tests drive the page in headless Chromium on a high-density screen, with real pointer and key events."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from editing import Page, PortablePage, box, brush, editing, firefox, served
from film import DIRT, assert_finds, drawn, film, over
from masters import put_pair, record
from pictures import scene
from scipy import ndimage

from scanmend import open_mask, open_scan, save_scan
from scanmend.editor.archive import ArchiveReview
from scanmend.io.storage.location import Location

ALT = 1
CONTROL = 2
SHIFT = 8
SCAN = scene(200, 560)
HOSTILE = "<img src=x onerror=document.title=1> &amp;.tif"


def centres(mask):
    labels, count = ndimage.label(mask)
    return np.array(sorted((x + 0.5, y + 0.5) for y, x in ndimage.center_of_mass(mask, labels, range(1, count + 1))))


@pytest.fixture(params=["chromium", "firefox"])
def page_in_each_browser(request, editor):
    if request.param == "chromium":
        yield request.getfixturevalue("page")
    elif running := firefox():
        with running:
            yield PortablePage(running, editor.url)
    else:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("firefox and geckodriver are not on the PATH")


def test_the_screen_shows_what_save_writes_and_the_overlay_is_its_mask(page_in_each_browser, editor):
    page = page_in_each_browser
    assert page.named("Picture").tag_name == "canvas" and page.named("Brush").get_attribute("aria-pressed") == "true"
    page.key("1")
    assert np.array_equal(page.seen(), SCAN)
    page.drag((480, 50), (520, 70), (540, 40), settle=False)
    page.drag((100, 100), settle=False)
    page.press("Eraser")
    page.drag((520, 70))
    filled = page.seen()
    page.press("Invert")
    assert np.array_equal(page.seen(), editor.preview(inverted=1))
    page.key("i")
    page.key("f")
    assert np.array_equal(page.seen(), editor.preview(contrast=1))
    page.key("f")
    page.key("m")
    overlay = (page.seen() != filled).any(axis=2)
    page.key("o", "keyDown")
    assert np.array_equal(page.seen(), SCAN) and not np.array_equal(filled, SCAN)
    page.key("o", "keyUp")
    page.press("Save")
    assert page.text("saved") == "Saved" and np.array_equal(open_scan("out.png").values, filled)
    assert np.array_equal(open_mask("out.png.mask.png").values, overlay) and overlay[50, 480] and not overlay[70, 520]


def test_marks_land_under_the_pointer_at_any_zoom(page, editor):
    places = [(100.5, 60.5), (250.5, 140.5), (400.5, 90.5), (512.0, 120.0)]
    for (x, y), scale in zip(places, (0.8, 1, 3.3, 24), strict=True):
        page.show(x - 7, y + 3, scale)
        page.drag((x, y))
    assert abs(centres(editor.mask()) - places).max() < 0.3


def test_each_gesture_is_one_undo(page, editor):
    page.drag((20, 20), (60, 30), (90, 20))
    first = editor.mask()
    page.drag((100, 150))
    page.drag((400, 170), modifiers=SHIFT)
    second = editor.mask()
    page.key("l")
    page.drag((300, 20), (400, 20), (400, 90), (300, 90))
    third = editor.mask()
    assert second[160, 250] and third[22:88, 302:398].all()
    for modifiers, expected in ((CONTROL, second), (CONTROL, first), (CONTROL | SHIFT, second)):
        page.key("z", modifiers=modifiers)
        page.settle()
        assert np.array_equal(editor.mask(), expected)
    page.press("Redo")
    assert np.array_equal(editor.mask(), third) and not page.named("Redo").is_enabled()
    page.drag((320, 40), (380, 40), (350, 80), modifiers=ALT)
    assert not editor.mask()[50, 350]
    page.press("Undo")
    assert np.array_equal(editor.mask(), third)


def test_copying_asks_for_its_source_and_keeps_its_offset_until_another_is_chosen(page, editor):
    page.key("1")
    page.press("Copy from here")
    assert page.text("note") == "Click the place to copy from."
    page.drag((300, 60))
    assert not editor.mask().any() and page.browser.find_element("id", "source").is_displayed()
    page.drag((100, 50), (130, 60))
    page.drag((150, 120))
    page.drag((400, 150), modifiers=ALT)
    page.drag((450, 100))
    lines = Path("out.png.edits/strokes.jsonl").read_text().splitlines()[1:]
    assert [json.loads(line)["offset"] for line in lines] == [[200, 10], [200, 10], [-50, 50]]
    page.key("b")
    assert np.array_equal(page.seen(), editor.preview()) and editor.mask()[120, 150]


def test_a_finger_paints_two_pinch_and_a_pen_paints_with_its_size(page, editor):
    start, end, left, right, wide = page.on_screen((50, 50), (90, 50), (250, 100), (300, 100), (350, 100))
    for kind, places in (("Start", [start]), ("Move", [end]), ("End", [])):
        page.touch(kind, *places)
    scale = page.script("return view.scale")
    for kind, places in (("Start", [left]), ("Start", [left, right]), ("Move", [left, wide]), ("End", [])):
        page.touch(kind, *places)
    page.settle()
    assert page.script("return view.scale") == pytest.approx(2 * scale, rel=0.02)
    page.key("]")
    page.drag((280, 150), (300, 150), pointerType="pen", force=0.4)
    mask = editor.mask()
    assert abs(centres(mask) - [(70, 50), (290, 150)]).max() < 0.6 and mask[:, 290].sum() == 20


def test_the_wheel_zooms_about_the_pointer_and_a_touchpad_pans_and_pinches(page, editor):
    def scroll(place, **fields):
        before = page.script("return view.scale")
        page.mouse("Wheel", place, button="none", **fields)
        page.script("await new Promise((done) => setTimeout(done, 250))")
        after = page.on_screen((200, 80))[0]
        return page.script("return view.scale") / before, after["x"] - place["x"], after["y"] - place["y"]

    place = {axis: round(value) for axis, value in page.on_screen((200, 80))[0].items()}
    for fields in ({"deltaY": -120}, {"deltaY": -9, "modifiers": CONTROL}):
        zoom, *shift = scroll(place, deltaX=0, **fields)
        assert zoom > 1.05 and np.abs(shift).max() < 2
    zoom, dx, dy = scroll(place, deltaX=30, deltaY=-18)
    assert zoom == 1 and dx < -15 and dy > 8 and not editor.scan["canUndo"]


def test_a_wheel_is_told_from_a_touchpad_by_its_equal_steps(page):
    scroll = """await new Promise((done) => setTimeout(done, 250));
        view.show([280, 0], 8);
        const top = view.y, wheel = (deltaY) => new WheelEvent('wheel', { deltaY, cancelable: true });
        for (const event of arguments[0].map(wheel)) view.canvas.dispatchEvent(event);
        return [view.scale, (top - view.y) / view.density]"""
    for wheel in ([15] * 5, [120, 240, 360]):
        assert page.script(scroll, wheel)[0] < 7
    for swipe in ([60, 95, 130, 70], [40, 80, 120], [2, 2, 2]):
        assert page.script(scroll, swipe) == [8, pytest.approx(sum(swipe), abs=1)]


def test_a_line_starts_from_the_last_stroke_that_is_in_effect_and_of_the_same_tool(page, editor):
    page.drag((50, 50))
    page.drag((50, 150), modifiers=SHIFT)
    page.drag((300, 150), modifiers=SHIFT)
    page.press("Undo")
    page.drag((150, 150), modifiers=SHIFT)
    assert editor.mask()[150, 100] and not editor.mask()[150, 250]
    page.key("e")
    page.drag((400, 50))
    page.key("b")
    page.drag((500, 50), modifiers=SHIFT)
    assert editor.mask()[50, 500] and not editor.mask()[50, 450]


def test_an_undone_first_copy_gives_up_its_offset(page):
    page.key("1")
    page.key("c")
    page.drag((300, 60))
    page.drag((100, 50))
    page.press("Undo")
    page.drag((200, 100))
    assert json.loads(Path("out.png.edits/strokes.jsonl").read_text().splitlines()[-1])["offset"] == [100, -40]


def test_held_keys_come_up_when_the_window_loses_the_focus(page, editor, browser):
    page.press("Fit")
    page.key(" ", "keyDown")
    page.key("o", "keyDown")
    before = page.on_screen((0, 0))
    page.drag((100, 100), (130, 110))
    assert page.on_screen((0, 0)) != before and page.text("note") == "Original" and not editor.scan["canUndo"]
    tab = browser.current_window_handle
    browser.switch_to.new_window("tab")
    browser.close()
    browser.switch_to.window(tab)
    page.drag((100, 100), (130, 110))
    assert editor.mask()[105, 115] and page.text("note") != "Original"


def test_a_tab_follows_another_and_leaving_loses_no_stroke(page, editor, browser):
    page.key("1")
    editor.act(brush((50, 50), radius=9))
    page.script("session.poll(); await session.settled()")
    assert np.array_equal(page.seen(), editor.preview())
    page.drag((200, 100), settle=False)
    page.mouse("Pressed", page.on_screen((300, 100))[0])
    page = Page(browser, editor.url)
    page.mouse("Released", {"x": 1, "y": 1})
    assert len(centres(editor.mask())) == 3


def test_an_error_shows_with_its_cause(page, editor):
    Path("out.png").write_bytes(b"somebody's work")
    page.drag((50, 50))
    page.press("Save")
    assert "Saving failed: the output out.png exists" in page.text("cause")
    editor.act(box(-1, -1, 600, 300))
    page.script("session.poll(); await session.settled()")
    page.settle()
    assert "nothing to fill from" in page.text("cause")


def test_detected_marks_are_counted_stepped_through_and_dropped(visit):
    save_scan((over(film(), DIRT, 0)[:150].clip(0, 1) * 255).astype(np.uint8), "scan.png")
    with editing() as editor:
        page = visit(editor)
        page.key("n")
        page.until("text('rank') === 'No marks'")
        page.press("Detect")
        count = len(centres(editor.mask()))
        page.until(f"text('rank') === '{count} marks'")
        page.press("Next mark")
        page.until(f"text('rank') === '1 of {count}'")
        assert np.allclose(page.script("return view.inScan(view.centre)"), (331, 50), atol=3) and editor.mask()[50, 331]
        page.key("d")
        page.drag((331, 50))
        assert not editor.mask()[40:60, 320:342].any() and editor.mask()[60, 200]
        page.key("n")
        page.until(f"text('rank') === '1 of {count - 1}'")
        page.press("Undo")
        page.until(f"text('rank') === '2 of {count}'")
        page.press("Redo")
        for _ in range(2):
            page.named("Sensitivity").send_keys("\ue014")  # the right arrow
        page.until("session.scan.sensitivity === 0.6 && !painter.highlight && text('rank').endsWith(' marks')")
        assert editor.job()["number"] == 1 and not editor.mask()[40:60, 320:342].any()
        assert page.browser.switch_to.active_element == page.named("Sensitivity")


def test_a_click_traces_a_scratch_and_a_rough_drag_a_part_of_it(visit):
    scratch = drawn(lambda pen: pen.line([(0, 30), (400, 110)], 255, 2))[:150] > 0
    save_scan((over(film()[:150], scratch, 1, blur=0.3).clip(0, 1) * 255).astype(np.uint8), "scan.png")
    with editing() as editor:
        editor.act(box(340, 0, 400, 150, "protect"))
        editor.act({"do": "trace", "points": [[100, 130]], "radius": 4})  # which loads the models
        page = visit(editor)
        page.key("t")
        page.drag((100, 130))
        assert "No crack" in page.text("note") and editor.scan["revision"] == 1
        page.drag((200, 72))
        mask = editor.mask()
        assert_finds(mask[:, :340], scratch[:, :340])
        assert not mask[:, 340:].any() and not page.text("note")
        page.press("Undo")
        page.drag((100, 47), (150, 63), (200, 68))
        mask = editor.mask()
        assert_finds(mask[:, 105:195], scratch[:, 105:195])
        assert not mask[:, :85].any() and not mask[:, 215:].any()
    with editing() as editor:
        assert np.array_equal(editor.mask(), mask)


def test_an_archive_is_approved_scan_by_scan_and_names_stay_text(browser, archive):
    put_pair(HOSTILE)
    put_pair("b.tif")
    archive('pipeline = "fast"')
    with served(ArchiveReview(Location.of("out"))) as editor:
        page = Page(browser, editor.url)
        assert page.text("name") == HOSTILE and not browser.find_elements("tag name", "img")
        page.drag((50, 10))
        page.press("Approve")
        page.script("while (session.scan.name !== 'b.tif') await new Promise((done) => setTimeout(done, 10))")
        assert [line.strip() for line in page.text("scans").splitlines()] == [f"✓ {HOSTILE}", "b.tif"]
    assert "1 restored" in archive('pipeline = "fast"')[1] and record(f"out/{HOSTILE}")["event"]["review"]["approved"]
