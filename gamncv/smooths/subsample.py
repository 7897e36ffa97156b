"""The knots that mgcv would choose when there are too many distinct rows to use them all.

Any even-handed sample would serve as well, but this one gives mgcv's basis and so its fit.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.table import Distinct

MAX_KNOTS = 2000
MAX_SORTED = 100_000
"""The most distinct rows that are fetched and sorted as text in order to follow mgcv."""


def choose_knots(distinct: Distinct, centre: Array, most: int, seed: int) -> Array:
    """At most so many of the distinct rows, in lexicographic order."""
    count = len(distinct)
    if count <= most:
        return distinct[np.arange(count)]
    if len(centre) == 1 or count > MAX_SORTED:
        return distinct[np.sort(r_sample(count, most, seed))]
    # With several variables, R draws from the centred rows sorted as text.
    rows = distinct[np.arange(count)]
    order = np.lexsort([_text_ranks(column) for column in (rows - centre).T[::-1]])
    return rows[np.sort(order[r_sample(count, most, seed)])]


@lru_cache(maxsize=8)  # the terms of a model tend to have equally many distinct rows
def r_sample(n: int, size: int, seed: int = 1) -> Index:
    """R's `set.seed(seed); sample(n, size) - 1`."""
    words = _random_words(seed)
    moved: dict[int, int] = {}  # the pool is range(n), but for the places listed here
    sample = []
    for remaining in range(n, n - size, -1):
        place = _uniform_below(remaining, words)
        sample.append(moved.get(place, place))
        moved[place] = moved.get(remaining - 1, remaining - 1)
    ranks = np.array(sample)
    ranks.flags.writeable = False
    return ranks


def r_text(value: float) -> str:
    """A number to 15 digits as R writes it: in scientific notation only if that is shorter."""
    text = f"{value:.15g}"
    if "000" not in text:
        return text
    return min(text, np.format_float_scientific(float(text), trim="-"), key=len)


def _text_ranks(column: Array) -> Index:
    values, inverse = np.unique(column, return_inverse=True)
    texts = np.array([r_text(value) for value in values.tolist()], dtype=bytes)
    return np.unique(texts, return_inverse=True)[1][inverse]


def _random_words(seed: int) -> Iterator[int]:
    """The top 16 bits of each output of the Mersenne Twister, seeded as by R's `set.seed`."""
    seeds = [seed]
    for _ in range(675):
        seeds.append((69069 * seeds[-1] + 1) % 2**32)
    twister = np.random.MT19937(0)
    key = np.array(seeds[52:], dtype=np.uint32)
    twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}
    while True:
        yield from (twister.random_raw(1024) >> 16).tolist()


def _uniform_below(limit: int, words: Iterator[int]) -> int:
    """Draw just enough bits, and reject a number that is too large."""
    bits = (limit - 1).bit_length()
    while True:
        value = 0
        for _ in range(bits // 16 + 1):
            value = value << 16 | next(words)
        value %= 1 << bits
        if value < limit:
            return value
