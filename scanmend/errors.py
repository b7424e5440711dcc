"""This module has the exceptions for bad input and failed work, and the one warning."""

import contextlib
import difflib
import errno
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar

_NOTES: ContextVar[tuple[list[list[str]], bool, Callable[[str], str]] | None] = ContextVar("notes", default=None)
_WRONG_PLACE = (
    "ENOENT",
    "EACCES",
    "EPERM",
    "EISDIR",
    "ENOTDIR",
    "EEXIST",
    "ELOOP",
    "ENAMETOOLONG",
    "EINVAL",
    "EOVERFLOW",
    "EROFS",
)


class InputError(ValueError):
    """A file, array, name or parameter cannot be used. The message is one line that names the cause.

    Examples
    --------
    >>> import numpy as np, scanmend
    >>> try:
    ...     scanmend.restore(np.zeros((8, 8)), np.ones((8, 8)))
    ... except scanmend.InputError as error:
    ...     print(error)
    the mask covers the whole image, so there is nothing to fill from
    """


class ReadError(OSError, InputError):
    """An input could not be read, for a cause that may pass. Finished work is kept, and the exit status is 1."""


class InputChanged(InputError):
    """An input was written to while it was being restored."""


class WorkError(OSError):
    """A temporary file or a work folder failed. This is never the input's fault."""


class ScanWarning(UserWarning):
    """The work goes on, but the result may not be what was meant.

    Examples
    --------
    Turn every such warning into an error:

    >>> import warnings, numpy as np, scanmend
    >>> with warnings.catch_warnings(action="error", category=scanmend.ScanWarning):
    ...     scanmend.save_scan(np.zeros((8, 8), np.uint8), "lossy.jpg")
    Traceback (most recent call last):
    scanmend.errors.ScanWarning: lossy.jpg: JPEG is lossy, so undamaged pixels change too
    """


def warn(message: str) -> None:
    """Issue a `ScanWarning`, which an enclosing `noting` context also collects."""
    collectors, aloud, reword = _NOTES.get() or ([], True, str)
    message = reword(message)
    for notes in collectors:
        notes.append(message)
    if aloud:
        warnings.warn(message, ScanWarning, stacklevel=3)


@contextlib.contextmanager
def noting(*, aloud: bool = True, reword: Callable[[str], str] | None = None) -> Iterator[list[str]]:
    """Collect this thread's warnings; the standard library can only catch those of all threads together.

    Inside another such context, it is as quiet as that one, and rewords as that one does. The outer one gets the
    warnings too, unless `aloud` is False here.
    """
    notes: list[str] = []
    outer, outer_aloud, outer_reword = _NOTES.get() or ([], True, str)
    token = _NOTES.set(([*outer, notes] if aloud else [notes], aloud and outer_aloud, reword or outer_reword))
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def is_passing(error: BaseException) -> bool:
    """Tell whether a disk or a network failed. The errors of object stores' clients are no OSErrors."""
    if isinstance(error, OSError):
        return not is_users_fault(error)
    return type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp"))


def is_users_fault(error: OSError) -> bool:
    """Tell whether an error comes of a wrong path or a bad file. A decoder's error, which has no number, does."""
    if isinstance(error, ConnectionError | TimeoutError):
        return False
    return error.errno is None or errno.errorcode.get(error.errno) in _WRONG_PLACE


def first_line(error: BaseException) -> str:
    """Shorten a library's error to a cause that fits in a one-line message."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    lines = text.strip().splitlines()
    return lines[0] if lines else type(error).__name__


def with_file(error: BaseException) -> str:
    """Return an error's cause, with the file if the system named one."""
    file = getattr(error, "filename", None)
    return first_line(error) + (f" ({file})" if file else "")


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Make the error for a misspelt name, with the likeliest right one or else all of them."""
    names = {each.lower(): each for each in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean {names[close[0]]!r}?" if close else f"choose from {', '.join(names.values())}"
    return InputError(f"unknown {kind} {name!r}; {hint}")
