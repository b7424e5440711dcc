"""These functions declare the values that a parameter of a stage may take, and check them."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

from scanmend.errors import InputError

# Beyond these, the square of a parameter would not fit in single precision.
SMALLEST = 1e-12
LARGEST = 1e12
WIDEST = 1000  # pixels, for the standard deviation of a blur


def check_parameters(stage: Any) -> None:
    """Raise an InputError for the first parameter of a stage that breaks its rule."""
    for field in dataclasses.fields(stage):
        if "is_valid" in field.metadata and not field.metadata["is_valid"](value := getattr(stage, field.name)):
            raise InputError(f"{type(stage).__name__}: {field.name} must be {field.metadata['wanted']}, not {value!r}")


def positive(default: float, high: float = LARGEST) -> Any:
    """Declare a parameter that is a number above zero."""
    wanted = f"a number above 0, from {SMALLEST:g} to {high:g}"
    return _checked(default, lambda value: _is_number(value) and SMALLEST <= value <= high, wanted)


def between(default: float, low: float, high: float = LARGEST) -> Any:
    """Declare a parameter that is a number in a closed range."""
    wanted = f"a number from {low:g} to {high:g}"
    return _checked(default, lambda value: _is_number(value) and low <= value <= high, wanted)


def whole(default: int | None, low: int = 1, high: int = 1_000_000) -> Any:
    """Declare a parameter that is an integer in a closed range."""
    wanted = f"a whole number from {low} to {high}"
    return _checked(default, lambda value: value is default or (_is_whole(value) and low <= value <= high), wanted)


def odd(default: int, high: int = 31) -> Any:
    """Declare a parameter that is the side of a centred patch."""
    wanted = f"an odd number from 3 to {high}"
    return _checked(default, lambda value: _is_whole(value) and 3 <= value <= high and value % 2 == 1, wanted)


def choice(default: object, *others: object) -> Any:
    """Declare a parameter that is one of a few values, of which the first is the default."""
    options = (default, *others)
    return _checked(default, lambda value: value in options, "one of " + ", ".join(map(repr, options)))


def _checked(default: object, is_valid: Callable[[Any], bool], wanted: str) -> Any:
    return dataclasses.field(default=default, metadata={"is_valid": is_valid, "wanted": wanted})


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
