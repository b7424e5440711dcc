"""How long a stroke's fill takes to reach the screen, and how much memory the editor needs, in headless Chromium.

    python benchmarks/editor.py [--pipeline NAME] [--strokes N] [--stops N] [--side PIXELS]

Both scans are 16-bit RGB Zarr stores. The large one holds the small one's picture, and its other chunks are absent.
"""

import argparse
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zarr
from PIL import Image

import scanmend
from scanmend.editor.strokes.shapes import Brush
from scanmend.engine.rasters import InMemory, lazy
from scanmend.graphs.plan.damage_map import map_damage
from scanmend.graphs.plan.planner import plan_windows
from scanmend.io.storage.location import Location
from scanmend.rect import Rect
from scanmend.restoration.request import Request
from scanmend.restoration.restore import Output, restore_file

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from editing import Page, brush, chromium, command_running

SMALL = 1024
RADIUS = 8
MANY = 500


def make_scan(path, side, picture):
    """Make a scan that holds the picture, and return the picture's corner in it."""
    corner = side // 2 // SMALL * SMALL
    store = zarr.create_array(path, shape=(side, side, 3), chunks=(512, 512, 3), dtype="uint16", fill_value=30000)
    store[corner : corner + SMALL, corner : corner + SMALL] = picture
    return corner


def hairs(count, shift=0):
    """Make curved strokes that are 200 pixels long."""
    starts = np.random.default_rng(0).uniform((200, 330), (600, 640), (count, 2)) + shift
    return [start + np.array([(0, 0), (70, 30), (140, 35), (200, 10)]) for start in starts]


def stroke_times(page, corner, strokes):
    """Time from the pointer's release to the frame that shows the fill. The first stroke only loads the kernels."""
    page.show(corner + SMALL / 2, corner + SMALL / 2, 1)
    times = []
    for points in strokes:
        page.drag(*(points + corner).tolist())
        times.append(page.script("return performance.getEntriesByName('stroke').at(-1).duration"))
        page.press("Undo")
    return statistics.median(times[1:])


def restore_times(folder, picture, strokes, pipeline):
    """Time each stroke's window from files to a file, as the command does it once started, and also in memory."""
    times = []
    for points in strokes:
        mask = Brush(points, RADIUS).covers(Rect(0, 0, SMALL, SMALL))
        (plan,) = plan_windows(map_damage(lazy(InMemory(mask))), tile=pipeline.tile, context=64)
        window = picture[plan.rect.slices].copy()
        hole = mask[plan.rect.slices].copy()
        master, given, output = (Location.of(folder / name) for name in ("window.tif", "mask.png", "filled.tif"))
        scanmend.save_scan(window, master, overwrite=True)
        scanmend.save_scan(hole, given, overwrite=True)
        start = time.perf_counter()
        restore_file(Request(master=master, given_mask=given), pipeline, Output(location=output, overwrite=True))
        middle = time.perf_counter()
        scanmend.restore(window, hole, pipeline=pipeline)
        times.append((middle - start, time.perf_counter() - middle))
    return 1000 * np.median(times[1:], axis=0)


def tour(page, server, side, stops):
    """Return the server's peak memory, and the browser's after each half of the tour, in MiB."""
    rng = np.random.default_rng(1)
    browser = psutil.Process(page.browser.service.process.pid)
    served = []
    tabs = []
    page.press("Fit")
    for _ in range(2):
        for stop in range(stops // 2):
            page.show(*rng.uniform(0, side, 2).tolist(), (1, 0.5)[stop % 2])
            served.append(server.memory_info().rss)
        renderers = [each for each in browser.children(recursive=True) if "--type=renderer" in " ".join(each.cmdline())]
        tabs.append(max(each.memory_info().rss for each in renderers) / 2**20)
    status = Path(f"/proc/{server.pid}/status")
    served += [1024 * int(status.read_text().split("VmHWM:")[1].split()[0])] if status.exists() else []
    return max(served) / 2**20, *tabs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pipeline", default="default")
    for name, default in (("strokes", 7), ("stops", 40), ("side", 32768)):
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    with Image.open(Path(__file__).with_name("wave.jpg")) as wave:
        picture = np.array(wave.convert("RGB").resize((SMALL, SMALL), Image.LANCZOS)).astype(np.uint16) * 257
    strokes = hairs(args.strokes + 1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        on_files, in_memory = restore_times(folder, picture, strokes, scanmend.get_pipeline(args.pipeline))
        browser = chromium(folder / "profile", "window-size=1400,900") or sys.exit("this needs chromium and its driver")
        with browser:
            browser.set_script_timeout(300)
            corner = make_scan(folder / "small.zarr", SMALL, picture)
            flags = ("--pipeline", args.pipeline, "-o")
            with command_running(folder / "small.zarr", *flags, folder / "small.out.zarr") as (_, editor):
                small = stroke_times(Page(browser, editor.url), corner, strokes)
            corner = make_scan(folder / "large.zarr", args.side, picture)
            with command_running(folder / "large.zarr", *flags, folder / "large.out.zarr") as (process, editor):
                start = time.perf_counter()
                page = Page(browser, editor.url)
                overview = time.perf_counter() - start
                large = stroke_times(page, corner, strokes)
                places = np.random.default_rng(2).uniform(0, args.side, (MANY - 1, 2))
                editor.act(*(brush(place, radius=RADIUS) for place in places.tolist()))
                page.script("session.poll(); await session.settled()")
                late = stroke_times(page, corner, hairs(args.strokes + 1, shift=1))
                server, *tabs = tour(page, psutil.Process(process.pid), args.side, args.stops)
    print(f"restore on the window: {on_files:.0f} ms from files, {in_memory:.0f} ms in memory")
    print(f"1 megapixel: {small:.0f} ms, {small / on_files:.2f} and {small / in_memory:.2f} times restore (target: 2)")
    print(f"{args.side**2 / 1e6:,.0f} megapixels: {large:.0f} ms, {large / small:.2f} times 1 megapixel (target: 1.5)")
    print(f"stroke {MANY}: {late:.0f} ms, {late / large:.2f} times the first (target: 1)")
    print(f"whole overview: {overview:.1f} s")
    print(
        f"server's peak: {server:.0f} MiB (target: 1024); tab: {tabs[0]:.0f} MiB halfway, {tabs[1]:.0f} MiB at the end"
    )


if __name__ == "__main__":
    main()
