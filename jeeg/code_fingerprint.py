"""Hash a user's code, to notice when it has changed."""

import argparse
import collections
import contextlib
import dataclasses
import dis
import functools
import hashlib
import importlib
import inspect
import sys
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jeeg.user_code import is_library_file

_PLAIN = (types.NoneType, bool, int, float, complex, str, bytes, range, np.generic)
_CONTAINERS = (list, dict, set)
_NAMESPACES = (types.SimpleNamespace, argparse.Namespace)
_MUTATING_METHODS = ("append", "extend", "add", "update", "setdefault", "pop", "clear")
# Flax gives these to every module.
_FLAX_ATTRIBUTES = ("name", "parent", "scope")

# The objects that have been described, by id. It keeps them alive, so that no id is used twice.
_Seen = dict[int, Any]


def fingerprint(code: Any) -> str:
    """Hash a function, class or estimator, with the functions, classes and constants that it refers to.

    The hash is of the bytecode that is loaded. So comments, docstrings and file names do not count, and it
    differs between versions of Python. Code in installed packages counts by its name and its arguments.
    """
    return hashlib.sha256(repr(_describe(code, seen={})).encode()).hexdigest()[:16]


def _describe(value: Any, seen: _Seen) -> Any:
    """Return nested lists of text."""
    if isinstance(value, _PLAIN):
        return str(value)
    if isinstance(value, tuple):
        return [_describe(item, seen) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(repr(_describe(item, dict(seen))) for item in value)
    if id(value) in seen:
        return "as above"
    seen[id(value)] = value
    try:
        return _describe_by_type(value, seen)
    except Exception:  # an object may raise anything when it is looked into
        return type(value).__name__


def _describe_by_type(value: Any, seen: _Seen) -> Any:
    if isinstance(value, list):
        return _describe(tuple(value), seen)
    if isinstance(value, Mapping) or type(value).__name__ == "ConfigDict":
        return _describe(tuple(value.items()), seen)
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, type):
        return _describe_class(value, seen)
    if isinstance(value, types.FunctionType):
        is_library = is_library_file(value.__code__.co_filename)
        return _describe_library_function(value, seen) if is_library else _describe_function(value, seen)
    if isinstance(value, types.MethodType):
        return _describe((value.__func__, value.__self__), seen)
    if isinstance(value, functools.partial):
        return _describe((value.func, value.args, value.keywords), seen)
    if isinstance(value, property):
        return _describe(value.fget, seen)
    return _describe_object(value, seen)


# Functions


def _describe_function(function: types.FunctionType, seen: _Seen) -> Any:
    instructions = list(_instructions(function.__code__))
    values = _outer_values(function, instructions)
    for name in _names_written_to(instructions, values):
        values.pop(name, None)
    names = list(dict.fromkeys(each.argval for each in instructions if isinstance(each.argval, str)))
    values |= _module_attributes([*values.values(), *_imported_modules(instructions)], names)

    steps = [(each.opname, _argument(each, seen)) for each in instructions]
    return [steps, _describe((function.__defaults__, function.__kwdefaults__, values), seen)]


def _describe_library_function(function: types.FunctionType, seen: _Seen) -> Any:
    """Its closure may hold a user's function, as with `nn.compact`, or numbers, as with `optax.clip(1.0)`."""
    held = [getattr(function, "__wrapped__", None), *_closure(function).values()]
    return [function.__name__, _describe(_settings_among(held), seen)]


def _settings_among(values: Iterable[Any]) -> tuple[Any, ...]:
    """Leave out of what a library holds anything that may be its own state, such as a cache."""
    kinds = (*_PLAIN, tuple, type, types.FunctionType, functools.partial, property)
    return tuple(value for value in values if isinstance(value, kinds))


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of a function, and of the functions inside it."""
    yield from (each for each in dis.get_instructions(code) if each.opname != "NOP")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _argument(instruction: dis.Instruction, seen: _Seen) -> Any:
    if isinstance(instruction.argval, types.CodeType):  # its own instructions follow
        return instruction.argval.co_name
    return _describe(instruction.argval, seen)


def _closure(function: types.FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            values[name] = cell.cell_contents
    return values


def _outer_values(function: types.FunctionType, instructions: list[dis.Instruction]) -> dict[str, Any]:
    """Return the global and the enclosed variables that a function reads."""
    names = [each.argval for each in instructions if each.opname == "LOAD_GLOBAL"]
    global_values = {name: function.__globals__[name] for name in names if name in function.__globals__}
    return global_values | _closure(function)


def _names_written_to(instructions: list[dis.Instruction], values: Mapping[str, Any]) -> set[str]:
    """Find the outer variables that a function changes, such as a log of its calls. They are no settings."""
    names = set()
    for first, second, third in zip(instructions, instructions[1:], instructions[2:], strict=False):
        is_load = first.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
        if first.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            names.add(first.argval)
        elif is_load and isinstance(values.get(first.argval), _CONTAINERS):
            is_attribute = second.opname in ("LOAD_METHOD", "LOAD_ATTR")
            calls_mutator = is_attribute and second.argval in _MUTATING_METHODS
            assigns_item = second.opname.startswith("LOAD") and third.opname in ("STORE_SUBSCR", "COPY")
            grows_when_read = isinstance(values[first.argval], collections.defaultdict | collections.Counter)
            if calls_mutator or assigns_item or grows_when_read:
                names.add(first.argval)
    return names


def _imported_modules(instructions: list[dis.Instruction]) -> Iterator[types.ModuleType]:
    """Yield the modules that a function imports when it is called."""
    for instruction in instructions:
        if instruction.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError, ValueError):  # an optional or a relative import
                yield importlib.import_module(instruction.argval)


def _module_attributes(values: list[Any], names: list[str]) -> dict[str, Any]:
    """Return what the `names` are in the user's modules among `values`, and in the modules inside those."""
    attributes: dict[str, Any] = {}
    modules = [value for value in values if _is_user_module(value)]
    for module in modules:  # the list grows
        for name in names:
            if name in vars(module):
                value = attributes[f"{module.__name__}.{name}"] = vars(module)[name]
                if _is_user_module(value) and value not in modules:
                    modules.append(value)
    return attributes


# Classes and their instances


def _describe_class(cls: type, seen: _Seen) -> Any:
    if _is_library_class(cls) and not cls.__module__.startswith("flax.linen.transforms"):
        return cls.__name__
    members = [
        (name, member)
        for name, member in sorted(vars(cls).items())
        if name not in _FLAX_ATTRIBUTES and _is_written_by_user(name, member)
    ]
    factories = (
        [field.default_factory for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    return [cls.__name__, _describe((cls.__bases__, members, factories), seen)]


def _is_written_by_user(name: str, member: Any) -> bool:
    """Tell a class's methods and constants from what Python, `dataclass` and Flax add to it."""
    if name.startswith("__"):
        code = getattr(inspect.unwrap(member), "__code__", None) if inspect.isfunction(member) else None
        return (
            code is not None
            and "__create_fn__" not in code.co_qualname
            and not is_library_file(code.co_filename)
        )
    return not name.startswith("_") or bool(_settings_among([member]))


def _describe_object(value: Any, seen: _Seen) -> Any:
    cls = type(value)
    if hasattr(cls, "__array__"):
        return _describe_array(value)
    if hasattr(cls, "get_params") and hasattr(cls, "set_params"):  # a scikit-learn estimator
        return _describe((cls, value.get_params(deep=False)), seen)
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name != "parent"]
        return _describe((cls, [getattr(value, name) for name in names]), seen)
    attributes = getattr(value, "__dict__", {})
    if _is_library_class(cls) and not isinstance(value, _NAMESPACES):
        # Such as `jax.jit(f)`, or a `jax.custom_vjp` with its two rules.
        held = [getattr(value, "__wrapped__", None), *attributes.values()]
        functions = tuple(
            each for each in _settings_among(held) if callable(each) or isinstance(each, property)
        )
        return [cls.__name__, str(getattr(value, "__name__", "")), _describe(functions, seen)]
    return _describe((cls, attributes), seen)


def _describe_array(value: Any) -> Any:
    if str(getattr(value, "dtype", "")).startswith("key<"):
        value = sys.modules["jax"].random.key_data(value)
    array = np.asarray(value)
    content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return [array.shape, hashlib.sha256(content).hexdigest()]


def _is_user_module(value: Any) -> bool:
    if not isinstance(value, types.ModuleType):
        return False
    # A package without an __init__.py has only a folder.
    location = vars(value).get("__file__") or next(iter(vars(value).get("__path__", ())), None)
    return location is not None and not is_library_file(location)


def _is_library_class(cls: type) -> bool:
    # The module of a config file is not kept in `sys.modules`, and that of a notebook has no file.
    module = sys.modules.get(cls.__module__)
    return module is not None and cls.__module__ != "__main__" and not _is_user_module(module)
