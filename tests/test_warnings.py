"""docs/warnings.md lists the package's warnings, and no others.

A message that is built away from its call of warn() is checked when a test provokes it, by
`listed_warnings` in conftest.py.
"""

import re
import warnings
from pathlib import Path

import pytest

import gamncv
from tests.support import is_listed, quoted_warnings


@pytest.fixture(scope="module")
def source():
    """The package, with each string that is continued over several lines joined into one."""
    paths = Path(gamncv.__file__).parent.rglob("*.py")
    return re.sub(r'"\n +f?"(?!")', "", "".join(path.read_text("utf-8") for path in paths))


def test_every_quoted_phrase_is_in_the_source(source):
    phrases = [phrase for quote in quoted_warnings() for phrase in quote]
    assert len(phrases) > 100
    assert [phrase for phrase in phrases if phrase not in source] == []


def test_every_literal_warning_is_listed(source):
    messages = re.findall(r'\bwarn\(\s*f?"(?!\\n)(.*)"', source)
    assert len(messages) > 60
    assert [message for message in messages if not is_listed(message)] == []


def test_a_warning_is_noticed_even_if_it_is_ignored(listed_warnings):
    with warnings.catch_warnings(action="ignore"):
        gamncv.errors.warn("The fit did not converge: a new cause.", gamncv.ConvergenceWarning)
    assert not is_listed(listed_warnings.pop())
