"""A one-line progress bar on standard error."""

import sys
import time
from typing import Self

_WIDTH = 24
_SECONDS_BETWEEN_DRAWS = 0.1


class ProgressBar:
    def __init__(self, title: str, total: int, *, enabled: bool) -> None:
        self._title, self._total, self._enabled = title, total, enabled
        self._started = time.monotonic()
        self._drawn = -float("inf")

    def __enter__(self) -> Self:
        self.update(0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._enabled:
            print(file=sys.stderr)

    def update(self, done: int, note: str = "") -> None:
        now = time.monotonic()
        if not self._enabled or (done < self._total and now - self._drawn < _SECONDS_BETWEEN_DRAWS):
            return
        self._drawn = now
        bar = ("#" * (_WIDTH * done // max(self._total, 1))).ljust(_WIDTH)
        line = f"{self._title} [{bar}] {done:,}/{self._total:,} {now - self._started:.0f}s {note}"
        print(f"\r{line:<79}", end="", file=sys.stderr, flush=True)
