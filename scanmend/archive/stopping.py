"""When a run is to end early."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

GRACE_SECONDS = 4  # for the scans in flight after a signal; a container is killed after ten
SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stop:
    """No scan starts once it is due, and those in flight are dropped once it is overdue."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self._window_ends = self._grace_ends = math.inf

    def start_window(self, seconds: float | None) -> None:
        self._window_ends = math.inf if seconds is None else time.monotonic() + seconds

    def is_due(self) -> bool:
        return self.signal is not None or time.monotonic() >= self._window_ends

    def is_overdue(self) -> bool:
        return time.monotonic() >= self._grace_ends

    def sleep_until(self, moment: float) -> None:
        while self.signal is None and (left := moment - time.monotonic()) > 0:
            time.sleep(min(left, 0.2))

    @contextlib.contextmanager
    def on_signals(self) -> Iterator[None]:
        """A second signal ends the process at once, which is as safe as any kill."""

        def handle(number: int, _: object) -> None:
            self.signal, self._grace_ends = number, time.monotonic() + GRACE_SECONDS
            signal.signal(number, signal.SIG_DFL)

        main = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, handle) for number in (SIGNALS if main else ())}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
