"""Make the Nth file operation of a command fail, or kill the process there, and check what is left.

    python tests/faults.py --random-kills 100     # every N of every scenario
    python tests/faults.py --sample 4             # a seeded sample of each

After each fault the inputs must be untouched, and the output absent, old or whole. The same command must then give
the bytes of an unbroken run, and leave nothing else behind. It needs `fork`.
"""

import argparse
import contextlib
import errno
import itertools
import json
import os
import random
import shutil
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path
from urllib.parse import quote, unquote

import dask.array as da
import dask.threaded
import fsspec
from masters import MASK, damaged, put, snapshot

from scanmend.cli.main import main as scanmend
from scanmend.restoration.fixity import sha256

OPERATIONS = {"open", "fsync", "os.chmod", "os.link", "os.listdir", "os.scandir"}
OPERATIONS |= {"os.mkdir", "os.remove", "os.rename", "os.rmdir"}
RESTORE = "restore in/a.zarr --mask in/a.mask.tif --pipeline fast --workers 1 -o "
ARCHIVE = "archive masters out --config job.toml --workers 1"
# The command, the one that made the old output if there is one, and the output's name.
SCENARIOS = {
    "TIFF": (RESTORE + "out/a.tif --record", None, "a.tif"),
    "TIFF, overwriting": (RESTORE + "out/a.tif --record --overwrite", RESTORE + "out/a.tif --record --grow 2", "a.tif"),
    "Zarr": (RESTORE + "out/a.zarr", None, "a.zarr"),
    "Zarr, overwriting": (RESTORE + "out/a.zarr --overwrite", RESTORE + "out/a.zarr --grow 2", "a.zarr"),
    "Object storage": (RESTORE + "bucket://b/a.zarr", None, "b/a.zarr"),
    "Object storage, overwriting": (
        RESTORE + "bucket://b/a.zarr --overwrite",
        RESTORE + "bucket://b/a.zarr --grow 2",
        "b/a.zarr",
    ),
    "Archive": (ARCHIVE, None, "a.zarr"),
    "Archive, with a changed job": (ARCHIVE, ARCHIVE.replace("job", "old"), "a.zarr"),
}


class Bucket(fsspec.AbstractFileSystem):
    """An object store in the folder `out`: it has flat keys, writes an object atomically, and cannot rename."""

    protocol = "bucket"

    def _file(self, path):
        return Path("out", quote(self._strip_protocol(path), safe=""))

    def find(self, path, detail=False, **_):
        path, names = self._strip_protocol(path), sorted(unquote(file.name) for file in Path("out").iterdir())
        found = [name for name in names if f"{name}/".startswith(f"{path}/")]
        return {name: {"size": self._file(name).stat().st_size} for name in found} if detail else found

    def exists(self, path, **_):
        return bool(self.find(path))

    def cat_file(self, path, **_):
        return self._file(path).read_bytes()

    def pipe_file(self, path, value, **_):
        Path("upload").write_bytes(value)
        Path("upload").replace(self._file(path))

    def cp_file(self, source, target, **_):
        self.pipe_file(target, self.cat_file(source))

    def rm_file(self, path):
        self._file(path).unlink()


def install_fault(number, how):
    """Gives the counter of the operations on the files of this scenario."""
    counter, here, busy = itertools.count(1), str(Path.cwd()), []

    def hook(event, arguments):
        if event not in OPERATIONS or busy:
            return
        path = arguments[0]
        if not isinstance(path, int) and not os.path.abspath(os.fsdecode(path or ".")).startswith(here):  # noqa: PTH100
            return
        if next(counter) != number:
            return
        busy.append(True)
        if event == "open" and not isinstance(path, int) and arguments[2] & os.O_TRUNC:
            with contextlib.suppress(OSError):
                Path(path).write_bytes(b"cut sh")
        if how == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    sys.addaudithook(hook)
    sync = os.fsync
    os.fsync = lambda descriptor: sys.audit("fsync", descriptor) or sync(descriptor)
    return counter


def run(command, number=0, how=None):
    """In a forked process. With `how` a number of seconds, it is killed after those. Gives its status and messages."""
    reader, writer = os.pipe()
    if not (child := os.fork()):
        status = 99
        try:
            signal.alarm(120)
            os.dup2(writer, 1), os.dup2(writer, 2)
            dask.threaded.default_pool = None
            dask.threaded.pools.clear()
            counter = install_fault(number, how)
            status = scanmend(command.split())
            print(next(counter) - 1)
        except BaseException:
            traceback.print_exc()
        finally:
            sys.stdout.flush()
            os._exit(status)
    os.close(writer)
    if isinstance(how, float):
        time.sleep(how)
        os.kill(child, signal.SIGKILL)
    with os.fdopen(reader) as messages:
        said = messages.read()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), said


def contents():
    """Every file of the results. A record has times and a UUID, so it counts by the hashes that it holds."""
    found = {}
    for path in Path("out").rglob("*"):
        name = unquote(path.relative_to("out").as_posix())
        if name.endswith(".record.json") and not name.startswith("."):
            outputs = json.loads(path.read_bytes())["outputs"].values()
            found[name] = [facts["sha256"] for facts in outputs]
        elif name.startswith("scanmend-report/"):
            found[f"report {path.name}"] = None if path.is_file() else found.get(f"report {path.name}")
        elif path.is_file() or path.name.endswith(".partial"):
            found[name] = path.is_file() and sha256(path)
    return {name: value for name, value in found.items() if not name.startswith("report ") or "." in name}


def part(found, output):
    """The output's files, or none unless it would open."""
    files = {name: value for name, value in found.items() if name == output or name.startswith(f"{output}/")}
    return files if not output.startswith("b/") or f"{output}/zarr.json" in files else {}


class Scenario:
    def __init__(self, command, earlier, output):
        self.command, self.output = command, output
        for folder in ("out", "before"):
            shutil.rmtree(folder, ignore_errors=True)
        Path("out").mkdir()
        assert not earlier or run(earlier)[0] == 0
        self.old, self.inputs = contents(), (snapshot("in"), snapshot("masters"))
        shutil.copytree("out", "before")
        start = time.perf_counter()
        status, said = run(command)
        assert status == 0, said
        self.seconds, self.operations, self.new = time.perf_counter() - start, int(said.split()[-1]), contents()
        assert part(self.new, output) not in ({}, part(self.old, output))

    def check(self, number, how):
        shutil.rmtree("out")
        shutil.copytree("before", "out")
        status, said = run(self.command, number, how)
        left, old, new = (part(each, self.output) for each in (contents(), self.old, self.new))
        assert status in (0, 1, -signal.SIGKILL), f"exit status {status}: {said}"
        assert left in ({}, old, new), "the output is neither absent, old nor whole"
        assert status or left == new, "it reported success without the output"
        if old and not left:
            hidden = set(map(str, contents().values()))
            assert set(new.values()) <= hidden, "the old output is gone, and the new one is nowhere whole"
        finished = self.new.items() <= contents().items()
        status, said = run(self.command)
        assert status == 0 or (finished and "exists" in said), f"the same command failed: {said}"
        assert contents() == self.new, f"the same command gave other files: {contents().keys() ^ self.new.keys()}"
        assert (snapshot("in"), snapshot("masters")) == self.inputs, "an input changed"


def prepare():
    fsspec.register_implementation("bucket", Bucket)
    put("in/a.zarr", da.from_array(damaged(), (24, 64, 3)))
    put("masters/a.tif", damaged())
    for folder in ("in", "masters"):
        put(f"{folder}/a.mask.tif", MASK)
    Path("job.toml").write_text('pipeline = "fast"\nformat = "zarr"\n')
    Path("old.toml").write_text('pipeline = "fast"\nformat = "zarr"\ngrow = 2\n')
    with contextlib.redirect_stdout(sys.stderr):  # so that the children need neither import nor compile
        assert scanmend((RESTORE + "warm.tif --record").split()) == scanmend(ARCHIVE.split()) == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sample", type=int, help="operations of each scenario; all by default")
    parser.add_argument("--random-kills", type=int, default=0, help="at random times, shared among the scenarios")
    args, rng, broken = parser.parse_args(), random.Random(0), 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        prepare()
        print(
            "| Scenario | Operations | Failed | Killed | Killed at a random time | Broken |\n|---|" + "---:|" * 5,
            flush=True,
        )
        for index, (name, terms) in enumerate(SCENARIOS.items()):
            scenario, before = Scenario(*terms), broken
            numbers = range(1, scenario.operations + 1)
            numbers = rng.sample(numbers, args.sample) if args.sample else numbers
            times = [rng.uniform(0, scenario.seconds) for _ in range(index, args.random_kills, len(SCENARIOS))]
            for number, how in [*itertools.product(numbers, ("fail", "kill")), *((0, each) for each in times)]:
                try:
                    scenario.check(number, how)
                except AssertionError as fault:
                    broken += 1
                    print(f"{name}, operation {number}, {how}: {fault}", file=sys.stderr, flush=True)
            figures = scenario.operations, len(numbers), len(numbers), len(times), broken - before
            print(f"| {name} |", " | ".join(map(str, figures)), "|", flush=True)
    return int(broken > 0)


if __name__ == "__main__":
    sys.exit(main())
