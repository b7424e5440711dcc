"""Messages and the progress bar, all on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm


def say(message: str) -> None:
    tqdm.write(f"scanmend: {printable(message)}", file=sys.stderr)


def printable(text: str) -> str:
    """One line that cannot steer a terminal, whatever a file name holds."""
    return "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text)


def in_units(size: int) -> str:
    """Rounded up, so that the figure is enough as a limit."""
    return f"{-(-size // 2**20)} MiB"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    """A function that shows tasks done of tasks in all, or None where there is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    with tqdm(unit="task", leave=False, dynamic_ncols=True) as bar:

        def show(done: int, total: int) -> None:
            if total != bar.total or done < bar.n:
                bar.reset(total)
            bar.update(done - bar.n)

        yield show
