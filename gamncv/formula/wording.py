"""Phrases that several error messages share."""

from collections.abc import Iterable
from difflib import get_close_matches


def some(values: Iterable[object], limit: int = 6) -> str:
    """The first few values, quoted, and how many more there are."""
    quoted = [repr(str(value)) for value in values]
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def suggestion(name: str, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice or, if none is near, lists some."""
    folded = {str(choice).casefold(): str(choice) for choice in choices}
    if nearest := get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {some(folded.values(), 12)}." if folded else "There are none."


def rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
