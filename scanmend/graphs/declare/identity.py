"""This module tells whether a stage would give the same pixels as before. Dask's tokens cannot: they ignore code."""

import dis
import functools
import hashlib
import importlib.util
import inspect
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from dask.base import tokenize

_LIBRARIES = [Path(sysconfig.get_path(name)) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
_LIBRARIES += map(Path, [*site.getsitepackages(), site.getusersitepackages()])
_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__module__", "__annotations__", "_abc_impl", "__firstlineno__"}
_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__slotnames__", "__static_attributes__"}
Seen = dict[int, tuple[int, Any]]  # by its id, the number of each object, and the object itself so that its id stays


def identity(value: Any) -> str:
    """Hash a value with all that it refers to: attributes, closures, and the code of the user's own functions.

    The hash is the same in every process. Whatever comes from an installed library counts by its name.
    """
    return _digest(value, {})


def _digest(value: Any, seen: Seen) -> str:
    digest = hashlib.sha256()
    pending = [value]
    while pending:
        if isinstance(value := pending.pop(), bytes):
            label: Any = hashlib.sha256(value).digest()
        elif value is None or isinstance(value, bool | int | float | complex | str | np.generic | np.dtype | PurePath):
            label = type(value).__name__, value
        elif isinstance(value, set | frozenset):
            label = "set", sorted(_digest(each, dict(seen)) for each in value)
        elif id(value) in seen:
            label = "again", seen[id(value)][0]
        else:
            if not isinstance(value, tuple):  # whether equal tuples are one object differs between processes
                seen[id(value)] = len(seen), value
            label, members = _members(value)
            label = label, len(members)
            pending += reversed(members)
        digest.update(ascii(label).encode())
    return digest.hexdigest()


def _members(value: Any) -> tuple[Any, list[Any]]:
    """Return a label for the kind of a value, and the values that it is made of."""
    if isinstance(value, np.ndarray):
        return (value.dtype.str, value.shape), [value.tolist() if value.dtype.hasobject else value.tobytes()]
    if isinstance(value, list | tuple):
        return "sequence", list(value)
    if isinstance(value, dict | types.MappingProxyType):
        return "mapping", [part for item in value.items() for part in item]
    if isinstance(value, types.ModuleType):
        return _module_members(value)
    if isinstance(value, types.FunctionType) and _is_own(value.__globals__.get("__name__"), value.__globals__):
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
        module = getattr(value, "__module__", None) or "numpy"
        name = "scanmend" if module.startswith("scanmend") else module, getattr(value, "__qualname__", value.__name__)
        return name, _closure(value) if isinstance(value, types.FunctionType) else []
    return _object_members(value)


def _object_members(value: Any) -> tuple[Any, list[Any]]:
    own = _is_own(type(value).__module__)
    attributes = vars(value) if _has_dict(value) else {}
    if not own and "__wrapped__" in attributes:  # such as a function that is cached, or compiled by Numba
        return "wrapper", [attributes["__wrapped__"]]
    if hasattr(type(value), "__dask_tokenize__"):
        return "dask", [tokenize(value)]
    try:
        state = value.__reduce_ex__(4)
    except Exception:  # a lock or an open file has no say in a result
        return "opaque", [type(value), attributes if own else None]
    parts = [state] if isinstance(state, str) else [*state[1:3], *(list(items or ()) for items in state[3:5])]
    return "object", [type(value), *parts]


def _has_dict(value: Any) -> bool:
    return inspect.getattr_static(value, "__dict__", None) is not None


def _module_members(module: types.ModuleType) -> tuple[Any, list[Any]]:
    """Count a user's module by its source, and by that of the user's other modules which it draws on."""
    file = vars(module).get("__file__")
    if not _is_own(module.__name__) or not file or not Path(file).is_file():
        return module.__name__, []
    used = (
        each if inspect.ismodule(each) else sys.modules.get(each.__module__)
        for each in vars(module).values()
        if inspect.ismodule(each) or inspect.isfunction(each) or inspect.isclass(each)
    )
    return "module", [Path(file).read_bytes(), *(each for each in used if each and _is_own(each.__name__))]


def _function_members(function: types.FunctionType) -> list[Any]:
    codes = list(_nested(function.__code__))
    operations = [operation for code in codes for operation in dis.get_instructions(code)]
    names = {each.argval for each in operations if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    used = {name: function.__globals__[name] for name in sorted(names) if name in function.__globals__}
    imported = [_own_source(each.argval) for each in operations if each.opname == "IMPORT_NAME"]
    # The source outlives an upgrade of Python, but one line may hold two lambdas, and a notebook may have none.
    text = _source(function) if function.__code__.co_name != "<lambda>" else None
    compiled = [(c.co_code, c.co_names, [k for k in c.co_consts if not inspect.iscode(k)]) for c in codes]
    return [text or compiled, function.__defaults__, function.__kwdefaults__, _closure(function), used, imported]


def _own_source(module: str) -> bytes | None:
    """Read the source of a user's module that a function imports when it runs, and that may not be loaded yet."""
    try:
        spec = importlib.util.find_spec(module.partition(".")[0])
        if spec and _is_own(spec.name, {"__file__": spec.origin}):
            spec = importlib.util.find_spec(module)
            return Path(spec.origin).read_bytes() if spec and spec.origin else None
    except (ImportError, ValueError, OSError):
        pass
    return None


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
        return inspect.getsource(function.__code__) if inspect.isfunction(function) else None
    except (OSError, SyntaxError):
        return None


def _is_own(module: str | None, names: dict[str, Any] | None = None) -> bool:
    """Tell whether a module is the user's: a script, a pipeline file, a notebook, or a module that is not installed."""
    if (top := (module or "").partition(".")[0]) in sys.stdlib_module_names or top == "scanmend":
        return False
    file = names.get("__file__") if names else getattr(sys.modules.get(module or ""), "__file__", None)
    return file is None or not any(Path(file).is_relative_to(folder) for folder in _LIBRARIES)
