"""These helpers make folders of masters for the tests, and read what an archive run made of them."""

import json
import os
import time
from pathlib import Path

import numpy as np
from pictures import damage, scene
from PIL import Image

from scanmend import save_scan

MASK = damage(48, 64)
# A stage that notes each of its runs. It takes the steps in the file `trap`, a line for each run, as long as they last.
TRAPPED = """
import os, pathlib, time
from dataclasses import dataclass
from scanmend import Pipeline, stages

@dataclass(frozen=True, kw_only=True)
class Trapped(stages.SteeredDiffusion):
    def run(self, window):
        with open("runs", "a") as file:
            file.write(".")
        steps = pathlib.Path("trap").read_text().splitlines() if os.path.exists("trap") else []
        exec("".join(steps[os.path.getsize("runs") - 1 :][:1]), {"os": os, "time": time, "window": window})
        return super().run(window)

pipeline = Pipeline(Trapped(layer="image"))
"""


def put(path, content, age=3600):
    """Write pixels or bytes, as if that had been done a while ago."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif path.suffix == ".jpg":
        Image.fromarray(content).save(path, quality=95)
    else:
        save_scan(content, path, overwrite=True)
    for each in (path, *path.rglob("*")):
        os.utime(each, (time.time() - age,) * 2)


def damaged(seed=0):
    return np.where(MASK[..., None], np.uint8(255), scene(48, 64, seed=seed))


def put_pair(name, seed=0):
    """Write a damaged scan and its mask into the folder `in`."""
    put(f"in/{name}", damaged(seed))
    put(Path("in", name).with_suffix(".mask.png"), MASK)


def snapshot(folder):
    """Return every name below a folder, with its bytes and the time that it was last written."""
    found = (Path(folder), *Path(folder).rglob("*"))
    return {str(path): (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in found}


def results(folder="out"):
    """Return the names of the outputs that have a record."""
    walk = os.walk(folder)  # which, unlike a glob, goes on if a running archive removes a folder
    names = (Path(parent, name).relative_to(folder).as_posix() for parent, _, files in walk for name in files)
    records = (name for name in names if name.endswith(".record.json") and not name.startswith("."))
    return sorted(name.removesuffix(".record.json") for name in records)


def record(output):
    return json.loads(Path(f"{output}.record.json").read_bytes())


def logged(text, status):
    """Return the names of the scans that the log lists with one status."""
    lines = (line.split(" ", 1)[1] for line in text.splitlines())
    return sorted(line.split(": ")[1] for line in lines if line.startswith(f"{status}: "))
