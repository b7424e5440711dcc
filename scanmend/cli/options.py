"""Several commands share these arguments and argument types."""

import argparse
import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from scanmend.cli.display import announcing_compiles, progress_bar
from scanmend.errors import InputError
from scanmend.io.storage.location import Location
from scanmend.restoration.request import COMPRESSIONS

if TYPE_CHECKING:
    from scanmend.stages import Stage

T = TypeVar("T")


def whole_number(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least} up, not {text!r}")
        return int(text)

    return parse


def checked(read: Callable[[str], T]) -> Callable[[str], T]:
    """Turn a parser that raises InputError into an argument type for argparse."""

    def parse(text: str) -> T:
        try:
            return read(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def byte_count(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*) *(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError(f"must be a size such as 1500MB or 2GiB, not {text!r}")
    return max(1, int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")))


location = checked(Location.of)
local_path = checked(lambda text: Path(Location.of(text)))


def declare_compression(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--compression", choices=COMPRESSIONS, help="of a TIFF (default: deflate, or group4 if the master has it)"
    )


def declare_engine(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to run")
    group.add_argument(
        "--workers", type=whole_number(1), metavar="N", help="threads to use (default: one for each core)"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


@contextlib.contextmanager
def running(args: argparse.Namespace, stages: Sequence["Stage"] = ()) -> Iterator[None]:
    """Start the scheduler that the arguments ask for, show its progress, and say when kernels are being compiled.

    If the work runs on this machine and there is a second core, that core compiles some of the `stages` in advance.
    """
    from dask.system import CPU_COUNT

    from scanmend.engine.running import engine
    from scanmend.stages.precompile import compiling_ahead

    second_core = not args.scheduler and min(args.workers or CPU_COUNT, CPU_COUNT) > 1
    with (
        progress_bar() as progress,
        announcing_compiles(),
        compiling_ahead(stages if second_core else ()),
        engine(workers=args.workers, scheduler=args.scheduler, progress=progress),
    ):
        yield
