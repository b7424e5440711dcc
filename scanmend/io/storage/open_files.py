"""This module keeps input files open while they are asked for their pages, their infrared and their mask."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
_OPEN: ContextVar[tuple[contextlib.ExitStack, dict[Hashable, Any]] | None] = ContextVar("open", default=None)


@contextlib.contextmanager
def opening_each_file_once() -> Iterator[None]:
    """Keep whatever this thread opens through `shared` or `remembered`, until the context ends."""
    with contextlib.ExitStack() as stack:
        stack.callback(_OPEN.reset, _OPEN.set((stack, {})))
        yield


def shared(
    key: Hashable, opener: Callable[[], contextlib.AbstractContextManager[T]]
) -> contextlib.AbstractContextManager[T]:
    """Return a context that gives an open file. Outside `opening_each_file_once`, that is the opener's own context."""
    if (kept := _OPEN.get()) is None:
        return opener()
    stack, files = kept
    if key not in files:
        files[key] = stack.enter_context(opener())
    return contextlib.nullcontext(files[key])


def remembered(key: Hashable, read: Callable[[], T]) -> T:
    """Read something from a file. Inside `opening_each_file_once`, it is read only the first time."""
    with shared(key, lambda: contextlib.nullcontext(read())) as value:
        return value
