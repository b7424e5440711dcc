"""These helpers start editors for the tests and the benchmark, and a browser to use them in."""

import argparse
import contextlib
import http.client
import io
import json
import os
import shutil
import subprocess
import sys
import time
from urllib.parse import urlencode, urlsplit

import numpy as np
from PIL import Image

from scanmend.cli import edit
from scanmend.editor.session import Session
from scanmend.editor.single import SingleScan
from scanmend.editor.web.server import listening, serving
from scanmend.io.storage.location import Location
from scanmend.restoration.request import Request

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)


def brush(*points, radius=4, ink="mark", **fields):
    return {"do": "brush", "ink": ink, "radius": radius, "points": [list(point) for point in points], **fields}


def box(left, top, right, bottom, ink="mark"):
    return {"do": "lasso", "ink": ink, "points": [[left, top], [right, top], [right, bottom], [left, bottom]]}


class Client:
    """The client sends the server the same requests as the page does."""

    def __init__(self, url):
        self.url = url
        self.address = urlsplit(url)

    def request(self, path, body=None, headers=None):
        with contextlib.closing(http.client.HTTPConnection(self.address.netloc, timeout=120)) as connection:
            data = body if body is None or isinstance(body, bytes) else json.dumps(body)
            headers = {"Content-Type": "application/json"} | (headers or {})
            path = path if path.startswith("/") else self.address.path + path
            connection.request("GET" if body is None else "POST", path, data, headers)
            response = connection.getresponse()
            return response.status, response.read(), response.headers

    def ask(self, name, body=None, **query):
        status, data, _ = self.request(f"api/{name}?{urlencode(query)}", body)
        assert status == 200, data
        return json.loads(data)

    @property
    def scan(self):
        return self.ask("state")["scan"]

    def act(self, *actions):
        return self.ask("act", {"scan": self.scan["id"], "actions": actions})["scan"]

    def run(self, name, **fields):
        """Start a job, and return it once it has ended."""
        self.ask(name, {"scan": self.scan["id"], **fields})
        return self.job()

    def job(self):
        while (job := self.ask("state")["job"])["status"] == "running":
            time.sleep(0.02)
        return job

    def tile(self, layer, level=0, row=0, column=0, *, exposure=0, inverted=0, contrast=0, tag="", scan=None):
        """Fetch a tile, and return its status fields and its RGBA pixels."""
        query = {"layer": layer, "level": level, "row": row, "column": column, "exposure": exposure, "tag": tag}
        query |= {"inverted": inverted, "contrast": contrast, "scan": scan or self.scan["id"]}
        status, data, headers = self.request(f"api/tile?{urlencode(query)}")
        assert status == 200, data
        facts = json.loads(headers["Scanmend-Tile"])
        sheet = Image.new("RGBA", (512, 512))
        if data:
            sheet.paste(Image.open(io.BytesIO(data)).convert("RGBA"), (facts["x"], facts["y"]))
        return facts, np.array(sheet)

    def layer(self, layer, level=0, **look):
        scan = self.scan
        height, width = (-(-scan[side] // 2**level) for side in ("height", "width"))

        def whole(row, column):
            while (found := self.tile(layer, level, row, column, scan=scan["id"], **look))[0]["status"] == "partial":
                pass
            return found[1]

        rows = [np.hstack([whole(y, x) for x in range(-(-width // 512))]) for y in range(-(-height // 512))]
        return np.vstack(rows)[:height, :width]

    def preview(self, level=0, **look):
        picture, fill = (self.layer(layer, level, **look) for layer in ("picture", "fill"))
        return np.where(fill[..., 3:], fill, picture)[..., :3]

    def mask(self, level=0):
        return self.layer("mask", level)[..., 0] == 255

    def stains(self):
        """Return the stains that the overlay shows, which are those without damage over them."""
        return self.layer("mask")[..., 0] == 150

    def protected(self):
        return self.layer("mask")[..., 2] == 255


@contextlib.contextmanager
def served(subject, place="", **options):
    """With a `place`, a second call for the same one is found by the tabs of the first."""
    with (
        listening(0, place) as listener,
        Session(subject, **options) as session,
        serving(session, listener, place) as running,
    ):
        client = Client(running.url)
        client.session = session
        client.ticket_url = running.ticket_url
        yield client


def editing(
    scan="scan.png", output="out.png", *, mask=None, pipeline="fast", overwrite=False, references=(), **options
):
    request = Request(master=Location.of(scan), given_mask=mask and Location.of(mask), **dict(references))
    return served(SingleScan(request, None, Location.of(output), pipeline, overwrite=overwrite), **options)


def started(words):
    """Start an editor in this process, as `scanmend edit` does with these words."""
    edit.declare(parser := argparse.ArgumentParser())
    return served(edit._workspace(parser.parse_args(words.split())))


@contextlib.contextmanager
def command_running(*words):
    """Run `scanmend edit` as a process of its own."""
    words = [sys.executable, "-m", "scanmend", "edit", *map(str, words), "--port", "0", "--no-browser"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, Client(process.stdout.readline().strip())
        finally:
            process.terminate()


def chromium(profile, *flags):
    """Start headless Chromium, or give None if it is not installed."""
    from selenium import webdriver

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not program or not driver:
        return None
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = [*FLAGS.split(), *flags, f"user-data-dir={profile}", "no-proxy-server", "disable-dev-shm-usage"]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "force-color-profile=srgb"]
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def firefox():
    """Start headless Firefox, or give None if it is not installed."""
    from selenium import webdriver

    program = shutil.which("firefox-esr") or shutil.which("firefox")
    driver = shutil.which("geckodriver")
    if not program or not driver:
        return None
    options = webdriver.FirefoxOptions()
    options.binary_location = program
    for flag in ("--headless", "--width=1000", "--height=700"):
        options.add_argument(flag)
    options.set_preference("network.proxy.type", 0)
    options.set_preference("network.dns.disabled", True)
    return webdriver.Firefox(options, webdriver.FirefoxService(driver))


class Page:
    """This drives the editor in a browser.

    Input is injected as the system's is, so the page gets real pointer events.
    """

    def __init__(self, browser, url):
        self.browser = browser
        browser.get(url)
        self.settle()

    def script(self, body, *arguments):
        """Run JavaScript in the page. It sees the page's `view`, `session` and `painter`, and may await."""
        wrapped = f"return (async ({{ view, session, painter }}) => {{ {body} }})(window.scanmend)"
        return self.browser.execute_script(wrapped, *arguments)

    def settle(self):
        self.script(
            """do await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
            while (view.canvas.ariaBusy === 'true' || session.isBusy);"""
        )

    def until(self, condition):
        """Wait until a JavaScript expression holds. It may call `text(id)`, which is empty for what is hidden."""
        self.script(
            f"""const text = (id) => ((e) => (e.checkVisibility() ? e.textContent : ''))(document.getElementById(id));
            while (!({condition})) await new Promise((done) => setTimeout(done, 10));"""
        )

    def poll(self):
        """Ask the server now, as the page does every second."""
        self.script("session.poll(); await session.settled()")
        self.settle()

    def named(self, name):
        """Return the one control with this accessible name."""
        path = f"//*[@aria-label='{name}'] | //button[not(@aria-label)][normalize-space()='{name}']"
        (found,) = self.browser.find_elements("xpath", path)
        assert found.accessible_name == name
        return found

    def press(self, name):
        self.named(name).click()
        self.script("await session.settled()")
        self.settle()

    def text(self, identifier):
        return self.browser.find_element("id", identifier).text

    def show(self, x, y, scale):
        self.script("view.show([arguments[0], arguments[1]], arguments[2])", x, y, scale)
        self.settle()

    def on_screen(self, *points):
        """Convert a position from pixels of the scan to those of the browser's window."""
        left, top, step = self.script(
            """const box = view.canvas.getBoundingClientRect(), density = devicePixelRatio;
            return [box.left + view.x / density, box.top + view.y / density, view.scale / density]"""
        )
        return [{"x": left + x * step, "y": top + y * step} for x, y in points]

    def mouse(self, kind, place, **fields):
        event = {"type": f"mouse{kind}", "button": "left", "clickCount": 1, **place, **fields}
        self.browser.execute_cdp_cmd("Input.dispatchMouseEvent", event)

    def drag(self, *points, settle=True, **fields):
        places = self.on_screen(*points)
        self.mouse("Pressed", places[0], **fields)
        for place in places[1:]:
            self.mouse("Moved", place, buttons=1, **fields)
        self.mouse("Released", places[-1], **fields)
        if settle:
            self.settle()

    def touch(self, kind, *places):
        points = [place | {"id": number} for number, place in enumerate(places)]
        self.browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})

    def key(self, key, *kinds, modifiers=0):
        for kind in kinds or ("keyDown", "keyUp"):
            event = {"type": kind, "key": key, "code": f"Key{key.upper()}", "modifiers": modifiers}
            self.browser.execute_cdp_cmd("Input.dispatchKeyEvent", event)

    def seen(self):
        """Return the part of a screenshot that shows the scan, which must be at 100% and wholly in sight."""
        self.settle()
        self.mouse("Moved", {"x": 1, "y": 1}, button="none")  # which takes the brush's ring away
        density, height, width = self.script("return [devicePixelRatio, session.scan.height, session.scan.width]")
        x, y = (round(value * density) for value in self.on_screen((0, 0))[0].values())
        shot = np.array(Image.open(io.BytesIO(self.browser.get_screenshot_as_png())).convert("RGB"))
        return shot[y : y + height, x : x + width]


class PortablePage(Page):
    """This drives any browser through WebDriver's own actions, which put the mouse only on whole CSS pixels."""

    def mouse(self, kind, place, **_):
        actions = self._actions()
        pointer = actions.w3c_actions.pointer_action
        pointer.move_to_location(round(place["x"]), round(place["y"]))
        if kind != "Moved":
            (pointer.pointer_down if kind == "Pressed" else pointer.pointer_up)()
        actions.perform()

    def key(self, key, *kinds):
        actions = self._actions()
        for kind in kinds or ("keyDown", "keyUp"):
            (actions.key_down if kind == "keyDown" else actions.key_up)(key)
        actions.perform()

    def _actions(self):
        from selenium.webdriver import ActionChains

        return ActionChains(self.browser, duration=0)
