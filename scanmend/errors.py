"""The one exception for bad input, and the one warning."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

_NOTES: ContextVar[tuple[list[str], bool] | None] = ContextVar("notes", default=None)


class InputError(ValueError):
    """A file, array, name or parameter cannot be used. The message is one line that names the cause."""


class ScanWarning(UserWarning):
    """The work goes on, but the result may not be what was meant."""


def warn(message: str) -> None:
    notes, aloud = _NOTES.get() or ([], True)
    notes.append(message)
    if aloud:
        warnings.warn(message, ScanWarning, stacklevel=3)


@contextlib.contextmanager
def noting(*, aloud: bool) -> Iterator[list[str]]:
    """Collect this thread's warnings; the standard library can only catch those of all threads together."""
    notes: list[str] = []
    token = _NOTES.set((notes, aloud))
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def first_line(error: BaseException) -> str:
    """A library's error as a cause that fits in a one-line message."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    lines = text.strip().splitlines()
    return lines[0] if lines else type(error).__name__


def with_file(error: BaseException) -> str:
    """The cause, and the file if the system named one."""
    file = getattr(error, "filename", None)
    return first_line(error) + (f" ({file})" if file else "")


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the likeliest right one or else all of them."""
    names = {each.lower(): each for each in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean {names[close[0]]!r}?" if close else f"choose from {', '.join(names.values())}"
    return InputError(f"unknown {kind} {name!r}; {hint}")
