"""What `check()` reports of anything that is wrong."""

from typing import NamedTuple


class Finding(NamedTuple):
    cause: str
    remedy: str
