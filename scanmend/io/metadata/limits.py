"""This module has the limits that hold for all values of a store's attributes, a job file or a record."""

from typing import Any

DEEPEST = 32
MOST_DIGITS = 100
TOO_DEEP = f"nested more deeply than the limit of {DEEPEST} levels"
TOO_LONG = f"longer than the limit of {MOST_DIGITS} digits"


def is_too_deep(document: Any) -> bool:
    """Tell whether lists and tables are nested so deeply that code which recurses through them might fail."""
    return _numbers(document) is None


def beyond_limits(document: Any) -> str | None:
    """Say which limit a job or a record breaks, if any. Python cannot even print a very long number."""
    if (numbers := _numbers(document)) is None:
        return f"its lists or tables are {TOO_DEEP}"
    return f"a number in it is {TOO_LONG}" if max(map(abs, numbers), default=0) >= 10**MOST_DIGITS else None


def _numbers(document: Any) -> list[int] | None:
    """Return the whole numbers in a document, or None if it is nested too deeply."""
    numbers: list[int] = []
    level = [document]
    for _ in range(DEEPEST + 1):
        numbers += [each for each in level if isinstance(each, int)]
        nested = [each for each in level if isinstance(each, (dict, list))]
        if not nested:
            return numbers
        level = [value for each in nested for value in (each.values() if isinstance(each, dict) else each)]
    return None
