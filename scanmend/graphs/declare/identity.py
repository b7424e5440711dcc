"""Telling whether a stage would give the same pixels as before. Dask's tokens cannot: they ignore code."""

import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from dask.base import tokenize

_LIBRARIES = [Path(sysconfig.get_path(name)) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
_PACKAGE = Path(__file__).parents[2]
_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__module__", "__annotations__", "_abc_impl", "__firstlineno__"}
_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__slotnames__", "__static_attributes__"}


def identity(value: Any) -> str:
    """A hash of a value with all that it refers to: attributes, closures, and the code of the user's own functions.

    It is the same in every process. Whatever comes from an installed library counts by its name and version.
    """
    digest = hashlib.sha256()
    for part in _parts(value, {}):
        digest.update(hashlib.sha256(part if isinstance(part, bytes) else ascii(part).encode()).digest())
    return digest.hexdigest()


def _parts(value: Any, open_: dict[int, int]) -> Iterator[Any]:
    if value is None or isinstance(
        value, bool | int | float | complex | str | bytes | np.generic | np.dtype | PurePath
    ):
        yield type(value).__name__, value
    elif id(value) in open_ or len(open_) > 60:
        yield "cycle", open_.get(id(value))
    else:
        open_[id(value)] = len(open_)
        label, members = _members(value)
        yield label
        for member in members:
            yield from _parts(member, open_)
        del open_[id(value)]


def _members(value: Any) -> tuple[Any, list[Any]]:
    """What kind of thing it is, and the values that it is made of."""
    value = getattr(value, "py_func", value) if type(value).__module__.startswith("numba") else value
    if isinstance(value, np.ndarray):
        return (value.dtype.str, value.shape), [value.tolist() if value.dtype.hasobject else value.tobytes()]
    if isinstance(value, list | tuple):
        return ("sequence", len(value)), list(value)
    if isinstance(value, Mapping):
        return ("mapping", len(value)), [part for item in value.items() for part in item]
    if isinstance(value, set | frozenset):
        return "set", sorted(map(identity, value))
    if isinstance(value, types.ModuleType):
        own = _is_own(value.__name__) and (file := getattr(value, "__file__", None)) and Path(file).is_file()
        return "module", [Path(str(value.__file__)).read_bytes() if own else _library(value.__name__)]
    if isinstance(value, types.FunctionType) and _is_own(value.__module__):
        return "function", _function_members(value)
    if isinstance(value, type) and _is_own(value.__module__):
        members = {name: each for name, each in sorted(vars(value).items()) if name not in _BOOKKEEPING}
        made = {name for name, each in members.items() if name.startswith("__") and _source(each) is None}
        return value.__qualname__, [value.__bases__, {k: v for k, v in members.items() if k not in made - {"__call__"}}]
    if isinstance(value, types.MethodType):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, property | functools.cached_property | staticmethod | classmethod):
        return "descriptor", [getattr(value, name, None) for name in ("fget", "func", "__func__")]
    if isinstance(value, type | types.FunctionType | np.ufunc):
        closure = _closure(value) if isinstance(value, types.FunctionType) else []
        name = getattr(value, "__qualname__", value.__name__)
        return (_library(getattr(value, "__module__", None) or "numpy"), name), [
            *closure,
            getattr(value, "__wrapped__", None),
        ]
    if hasattr(value, "__wrapped__"):
        return "wrapper", [value.__wrapped__]
    if hasattr(value, "__dask_tokenize__"):
        return "dask", [tokenize(value)]
    try:
        state = value.__reduce_ex__(4)
    except Exception:  # a lock or an open file, which has no say in a result
        return "opaque", [type(value)]
    parts = [state] if isinstance(state, str) else [*state[1:3], *(list(items or ()) for items in state[3:5])]
    return "object", [type(value), *parts]


def _function_members(function: types.FunctionType) -> list[Any]:
    codes = list(_nested(function.__code__))
    names = {
        op.argval for code in codes for op in dis.get_instructions(code) if op.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    }
    used = {name: function.__globals__[name] for name in sorted(names) if name in function.__globals__}
    # The source outlives an upgrade of Python, but one line may hold two lambdas, and a notebook may have none.
    text = _source(function) if function.__name__ != "<lambda>" else None
    compiled = [(c.co_code, c.co_names, [k for k in c.co_consts if not inspect.iscode(k)]) for c in codes]
    return [text or compiled, function.__defaults__, function.__kwdefaults__, _closure(function), used]


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _nested(constant) if inspect.iscode(constant) else ()


def _closure(function: types.FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            values.append(None)
    return values


def _source(function: Any) -> str | None:
    try:
        return inspect.getsource(function) if inspect.isfunction(function) else None
    except (OSError, SyntaxError):
        return None


def _is_own(module: str | None) -> bool:
    """Whether it is the user's: a script, a pipeline file, a notebook, or a module that is not installed."""
    if (top := (module or "").partition(".")[0]) in sys.stdlib_module_names or top == "scanmend":
        return False
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return file is None or not any(Path(file).is_relative_to(folder) for folder in _LIBRARIES)


def _library(module: str) -> str:
    return module.partition(".")[0]
