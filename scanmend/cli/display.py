"""These functions word the command's messages and draw its progress bar, on standard error."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from tqdm import tqdm

from scanmend.errors import ScanWarning


def say(message: str) -> None:
    tqdm.write(f"scanmend: {printable(message)}", file=sys.stderr)


@contextlib.contextmanager
def saying_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", ScanWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        yield


def printable(text: str) -> str:
    """Escape control characters, so that a file name can neither break the line nor steer the terminal."""
    return "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def pixel_share(count: int, total: int) -> str:
    return f"{plural(count, 'pixel')} ({count / total:.2%})"


def detected_by(detector: Mapping[str, Any] | None) -> str:
    words = {"InfraredDust": ", found in the infrared", "VisibleDust": ", found without infrared"}
    return words.get(detector["stage"], "") if detector else ""


def announcing_compiles() -> contextlib.AbstractContextManager[None]:
    from scanmend.stages.numerics.jit import on_compile

    return on_compile(lambda: say("compiling this pipeline for your processor; later runs start at once"))


@contextlib.contextmanager
def progress_bar(unit: str = "task") -> Iterator[Callable[[int, int], None] | None]:
    """Yield a function that takes the counts of finished and of all work, or None if there is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    with tqdm(unit=unit, leave=False, dynamic_ncols=True) as bar:

        def show(done: int, total: int) -> None:
            if total != bar.total or done < bar.n:
                bar.reset(total)
            bar.update(done - bar.n)

        yield show
