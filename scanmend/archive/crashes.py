"""A pass runs in a process of its own here, so that a crash in a decoder fails one scan and the pass goes on.

The new process says when each scan begins and ends. If it dies, another takes up the pass with that knowledge.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from scanmend.archive.outcome import Outcome
from scanmend.archive.stopping import SIGNALS, Stop
from scanmend.errors import warn

# A fork needs no imports. It is safe because the first process has neither started a thread nor run the user's code.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
POLL_SECONDS = 0.1


@dataclass
class PassState:
    """This is what a pass knows from the processes that crashed while they worked on it."""

    outcomes: dict[str, Outcome] = field(default_factory=dict)  # of the scans that they finished
    suspects: set[str] = field(default_factory=set)  # the scans that were in progress at a crash
    causes: dict[str, str] = field(default_factory=dict)  # for each scan that crashed a process which did nothing else
    crashes: int = 0
    pipe: "Connection[Any, Any] | None" = None

    def tell(self, news: str | Outcome) -> None:
        """Pass on the name of a scan that begins, or the outcome of one that has ended."""
        if self.pipe:
            self.pipe.send(news)


class Ending(NamedTuple):
    result: bool | BaseException
    signal: int | None


def surviving_crashes(one_pass: Callable[[Stop, PassState], bool], stop: Stop) -> bool:
    """Call a function in a new process, again after each crash, and return or raise what it does in the end."""
    state = PassState()
    while True:
        news, status = _attempt(one_pass, stop, state)
        if news and isinstance(ending := news[-1], Ending):
            stop.signal = stop.signal or ending.signal
            if isinstance(ending.result, BaseException):
                raise ending.result
            return ending.result
        begun = [each for each in news if isinstance(each, str)]
        if not begun and stop.signal:  # the signal came before the process was ready for it
            return False
        if not begun:
            raise OSError(f"the run crashed ({_cause(status)}) while no scan was in progress")
        state.crashes += 1
        state.outcomes |= {each.name: each for each in news if isinstance(each, Outcome)}
        in_progress = [name for name in begun if name not in state.outcomes]
        state.suspects.update(in_progress)
        # A decoder that damages memory may bring down the next scan, so only a process's first scan is blamed.
        if len(begun) == 1 and in_progress:
            state.causes[begun[0]] = f"the process crashed ({_cause(status)}) while it worked on this scan alone"
        elif in_progress:
            warn(f"the process crashed ({_cause(status)}); these scans go last and alone: {', '.join(in_progress)}")


def _attempt(one_pass: Callable[[Stop, PassState], bool], stop: Stop, state: PassState) -> tuple[list[Any], int]:
    """Run one process to its end, and return all that it said and its exit status."""
    context: Any = multiprocessing.get_context(START_METHOD)
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(one_pass, stop, state, writer))
    with writer:
        process.start()
    news = []
    with reader, contextlib.suppress(EOFError, OSError):
        while process.is_alive() or reader.poll():
            if stop.signal and os.name == "posix" and process.is_alive():  # on Windows, Ctrl-C reaches both processes
                os.kill(process.pid, stop.signal)
            if reader.poll(POLL_SECONDS):
                news.append(reader.recv())
    process.join()
    return news, process.exitcode


def _work(
    one_pass: Callable[[Stop, PassState], bool], stop: Stop, state: PassState, pipe: "Connection[Any, Any]"
) -> None:
    for number in SIGNALS:
        signal.signal(number, lambda number, _: stop.request(number))
    threading.Thread(target=_end_with_parent, daemon=True).start()
    state.pipe = pipe
    try:
        pipe.send(Ending(one_pass(stop, state), stop.signal))
    except Exception as error:
        error.add_note(traceback.format_exc())
        pipe.send(Ending(error, stop.signal))


def _end_with_parent() -> None:
    """End this process at once if the command is killed, which leaves no output damaged."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _cause(status: int) -> str:
    if status >= 0:
        return f"exit status {status}"
    return "killed, perhaps for lack of memory" if status == -signal.SIGKILL else str(signal.strsignal(-status)).lower()
