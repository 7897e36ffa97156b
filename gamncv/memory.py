"""Refuse a model that cannot fit in memory, before anything large is allocated."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from gamncv.errors import FitError

SQUARE_MATRICES = 24
"""How many p x p matrices a fit holds at its peak."""
SMALL = 100e6
"""Bytes that are not worth asking about."""


def require_room(what: str, p: int) -> None:
    """Rows can stream through memory, but p x p matrices cannot."""
    needed = SQUARE_MATRICES * 8 * float(p) ** 2
    if needed > SMALL and needed > (limit := capacity()):
        most = int((limit / (8 * SQUARE_MATRICES)) ** 0.5)
        raise FitError(
            f"{what} has {p:,} coefficients, which need about {needed / 1e9:,.1f} GB of memory, "
            f"and this process may use {limit / 1e9:,.1f} GB. Reduce k, the margins of a tensor "
            f"product or the levels of a factor, to {most:,} coefficients or fewer."
        )


def capacity() -> float:
    """The least of the machine's memory, its container's and the process's own limit, in bytes."""
    if sys.platform == "win32":  # which has none of these calls, so assume a large workstation
        return 128e9
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in "memory.max", "memory/memory.limit_in_bytes":
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)
