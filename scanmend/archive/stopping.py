"""This module decides when a run ends early, because its time is up or a signal arrived."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

GRACE_SECONDS = 4  # for the scans in flight after a signal; a container is killed after ten
SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stop:
    """No scan starts once the stop is due, and the scans in progress are abandoned once it is overdue."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self._time_ends = self._grace_ends = math.inf

    def set_time_limit(self, seconds: float | None) -> None:
        self._time_ends = math.inf if seconds is None else time.monotonic() + seconds

    def request(self, number: int) -> None:
        """Note a signal. Only the first one starts the time of grace."""
        self.signal = number
        self._grace_ends = min(self._grace_ends, time.monotonic() + GRACE_SECONDS)

    def is_due(self) -> bool:
        return self.signal is not None or time.monotonic() >= self._time_ends

    def is_overdue(self) -> bool:
        return time.monotonic() >= self._grace_ends

    def sleep_until(self, deadline: float) -> None:
        while self.signal is None and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, 0.2))

    @contextlib.contextmanager
    def on_signals(self) -> Iterator[None]:
        """Make SIGINT and SIGTERM request a stop. A second signal kills the process, which leaves no output damaged."""

        def handle(number: int, _: object) -> None:
            self.request(number)
            signal.signal(number, signal.SIG_DFL)

        main = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, handle) for number in (SIGNALS if main else ())}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
