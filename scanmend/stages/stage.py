"""The contract that every stage keeps."""

import dataclasses
import hashlib
import inspect
import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from scanmend.arrays import Floats
from scanmend.errors import InputError
from scanmend.stages.layer_type import STANDARD, LayerType
from scanmend.stages.window import Layers, Window

_PACKAGE, _STANDARD_LIBRARY = Path(__file__).parents[1], Path(inspect.__file__).parent


@dataclass(frozen=True, kw_only=True)
class Stage(ABC):
    """One step of a pipeline: a frozen dataclass whose fields are its parameters.

    A subclass sets `needs` and `gives` to tuples of layer names, and defines `run`.
    """

    _own_code: ClassVar[str] = ""  # a hash of the files outside this package that define its methods

    @property
    def needs(self) -> tuple[str, ...]:
        """The layers that an earlier stage must have given. `image` is always there."""
        return ("image",)

    @property
    def gives(self) -> tuple[str, ...]:
        """The layers that `run` returns."""
        return ("restored",)

    @property
    def context(self) -> int:
        """How many pixels the stage wants to see around the damage, at least."""
        return 64

    def layer_type(self, name: str) -> LayerType:
        """The type of a layer in `gives`. The first stage of a pipeline that gives a layer decides.

        Parameters
        ----------
        name : str
            The layer's name.

        Returns
        -------
        LayerType
            By default the usual one of ``structure``, ``segments``, ``sources`` and ``energy``, and for any other name
            a layer like the image, which is 0 outside the windows.
        """
        if name == "energy":
            return LayerType(dtype=float, units="squared", length=getattr(self, "iterations", 1))
        return STANDARD.get(name, LayerType())

    @abstractmethod
    def run(self, window: Window) -> Layers:
        """Make the layers named in `gives`."""

    def __post_init__(self) -> None:
        check_parameters(self)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Taken now, because pickling a class of the user's own strips the file names from its methods.
        methods = (member for kind in cls.__mro__ for member in vars(kind).values() if inspect.isfunction(member))
        files = {Path(method.__code__.co_filename) for method in methods}
        own = (file for file in files if file.parent != _STANDARD_LIBRARY and not file.is_relative_to(_PACKAGE))
        code = b"".join(sorted(file.read_bytes() for file in own if file.is_file()))
        cls._own_code = hashlib.sha256(cls._own_code.encode() + code).hexdigest() if code else cls._own_code


@dataclass(frozen=True, kw_only=True)
class Filler(Stage):
    """A stage that fills the hole in one layer, whichever the user names."""

    layer: str = "structure"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.layer,)

    @property
    def gives(self) -> tuple[str, ...]:
        return (self.layer,)

    def run(self, window: Window) -> Layers:
        return {self.layer: self.fill(window[self.layer], window)}

    @abstractmethod
    def fill(self, values: Floats, window: Window) -> Floats:
        """A copy of the (y, x, channel) array `values` with `window.hole` filled."""


def check_parameters(stage: Any) -> None:
    for field in dataclasses.fields(stage):
        if (rule := field.metadata.get("rule")) and not rule[0](value := getattr(stage, field.name)):
            raise InputError(f"{type(stage).__name__}: {field.name} must be {rule[1]}, not {value!r}")


def positive(default: float) -> Any:
    """A parameter that is a number above zero."""
    return _checked(default, lambda value: _is_number(value) and value > 0, "a number above 0")


def between(default: float, low: float, high: float = math.inf) -> Any:
    """A parameter that is a number in a closed range."""
    wanted = f"a number from {low:g} " + (f"to {high:g}" if high < math.inf else "up")
    return _checked(default, lambda value: _is_number(value) and low <= value <= high, wanted)


def whole(default: int, low: int = 1, high: int = 1_000_000) -> Any:
    """A parameter that is an integer in a closed range."""
    wanted = f"a whole number from {low} to {high}"
    return _checked(default, lambda value: _is_whole(value) and low <= value <= high, wanted)


def odd(default: int, high: int = 31) -> Any:
    """A parameter that is the side of a centred patch."""
    wanted = f"an odd number from 3 to {high}"
    return _checked(default, lambda value: _is_whole(value) and 3 <= value <= high and value % 2 == 1, wanted)


def choice(default: object, *others: object) -> Any:
    """A parameter that is one of a few values."""
    options = (default, *others)
    return _checked(default, lambda value: value in options, "one of " + ", ".join(map(repr, options)))


def _checked(default: object, holds: Any, wanted: str) -> Any:
    return dataclasses.field(default=default, metadata={"rule": (holds, wanted)})


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
