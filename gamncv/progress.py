"""One line that tells how a long fit is getting on, and is wiped when it ends."""

import contextvars
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

PATIENCE = 2.0
"""Seconds before anything is shown, unless it was asked for."""
REFRESH = 0.2


class _Line:
    def __init__(self, delay: float) -> None:
        self.started = time.monotonic()
        self.due = self.started + delay
        self.stage = "learning the bases"
        self.width = 0

    def show(self, share: float | None = None) -> None:
        if (now := time.monotonic()) >= self.due:
            self.due = now + REFRESH
            rows = "" if share is None else f" ({share:.0%} of this pass)"
            self.write(f"gam: {now - self.started:.0f} s, {self.stage}{rows}")

    def write(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]
        sys.stderr.write(f"\r{text:{self.width}}\r")
        sys.stderr.flush()
        self.width = len(text)


_line: contextvars.ContextVar[_Line | None] = contextvars.ContextVar("progress", default=None)


@contextmanager
def shown(wanted: bool | None) -> Iterator[None]:
    """By default only in a terminal or a notebook, so that logs stay clean."""
    line = _Line(0 if wanted else PATIENCE) if wanted or (wanted is None and _watched()) else None
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)
        if line is not None and line.width:
            line.write("")


def stage(text: str) -> None:
    if (line := _line.get()) is not None:
        line.stage = text
        line.show()


def counted(items: Iterable[T], total: int) -> Iterator[T]:
    line = _line.get()
    for done, item in enumerate(items, 1):
        if line is not None:
            line.show(done / total)
        yield item


def _watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
