"""This module has the limits that hold for all values of a store's attributes, a job file or a record."""

from typing import Any

DEEPEST = 32
MOST_DIGITS = 100
TOO_DEEP = f"nested more deeply than the limit of {DEEPEST} levels"
TOO_LONG = f"longer than the limit of {MOST_DIGITS} digits"


def is_too_deep(document: Any) -> bool:
    """Tell whether lists and tables are nested so deeply that code which recurses through them might fail."""
    level = [document]
    for _ in range(DEEPEST):
        level = [value for each in level for value in _members(each) if isinstance(value, dict | list)]
    return bool(level)


def beyond_limits(document: Any) -> str | None:
    """Say which limit a job or a record breaks, if any. Python cannot even print a very long number."""
    if is_too_deep(document):
        return f"its lists or tables are {TOO_DEEP}"
    return f"a number in it is {TOO_LONG}" if _has_long_number(document) else None


def _has_long_number(value: Any) -> bool:
    return abs(value) >= 10**MOST_DIGITS if isinstance(value, int) else any(map(_has_long_number, _members(value)))


def _members(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
