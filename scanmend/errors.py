"""The one exception for bad input, and the one warning."""


class InputError(ValueError):
    """A file, array, name or parameter cannot be used. The message is one line that names the cause."""


class ScanWarning(UserWarning):
    """The work goes on, but the result may not be what was meant."""


def first_line(error: BaseException) -> str:
    """A library's error as a cause that fits in a one-line message."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    lines = text.strip().splitlines()
    return lines[0] if lines else type(error).__name__
