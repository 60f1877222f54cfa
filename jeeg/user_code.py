"""Call a user's functions with short errors, and notice when their code has changed."""

import contextlib
import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
import traceback
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jeeg.errors import ConfigError, JeegError

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_JEEG_FOLDER = __file__.removesuffix("user_code.py")
_CONTAINERS = (list, dict, set)
_MUTATING_METHODS = ("append", "extend", "add", "update", "setdefault", "pop", "clear")
_MAX_MESSAGE_LENGTH = 300


@contextlib.contextmanager
def explain_errors(what: str, expected_form: str) -> Iterator[None]:
    """Turn an exception in a user's code into a `ConfigError` that names its line.

    Args:
        what: The subject of the message, such as "The loss 'focal'".
        expected_form: A sentence that shows how such code should look.
    """
    try:
        yield
    except (JeegError, MemoryError):
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not _is_library_file(frame.filename)]
        place = f" in {own[-1].filename}, line {own[-1].lineno}" if own else ""
        first_line = str(error).strip().partition("\n")[0][:_MAX_MESSAGE_LENGTH].rstrip(".")
        raise ConfigError(
            f"{what} raised {type(error).__name__}{place}: {first_line}. {expected_form}"
        ) from error


def check_signature(function: Any, n_arguments: int, what: str, expected_form: str) -> None:
    """Raise a `ConfigError` unless `function` can be called with this many positional arguments."""
    if not callable(function):
        raise ConfigError(f"{what} must be a function, not {type(function).__name__}. {expected_form}")
    try:
        signature = inspect.signature(function)
    except ValueError:  # a function in C may have none
        return
    try:
        signature.bind(*[None] * n_arguments)
    except TypeError:
        raise ConfigError(f"{what} takes ({', '.join(signature.parameters)}). {expected_form}") from None


def fingerprint(code: Any) -> str:
    """Hash a function, class or estimator, with the functions, classes and constants that it refers to.

    The hash is of the bytecode that is loaded. So comments, docstrings and file names do not count, and it
    differs between minor versions of Python. Code in installed packages counts by its name alone.
    """
    return hashlib.sha256(repr(_describe(code, seen={})).encode()).hexdigest()[:16]


def is_jeeg_function(value: Any) -> bool:
    """Tell whether a value is a plain function of jeeg itself, which its name identifies."""
    is_plain = isinstance(value, types.FunctionType) and not value.__closure__
    return is_plain and value.__module__.startswith("jeeg.")


def _describe(value: Any, seen: dict[int, Any]) -> Any:
    """Return nested lists of plain values. `seen` keeps each object alive, so that no id is used twice."""
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | range | np.generic):
        return str(value)
    if isinstance(value, tuple):
        return [_describe(item, seen) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(repr(_describe(item, dict(seen))) for item in value)
    if id(value) in seen:
        return "as above"
    seen[id(value)] = value

    if isinstance(value, list):
        return [_describe(item, seen) for item in value]
    if isinstance(value, Mapping) or type(value).__name__ == "ConfigDict":
        return [_describe(item, seen) for item in value.items()]
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, type):
        return _describe_class(value, seen)
    if isinstance(value, types.FunctionType):
        return _describe_function(value, seen)
    if isinstance(value, types.MethodType):
        return _describe((value.__func__, value.__self__), seen)
    if isinstance(value, functools.partial):
        return _describe((value.func, value.args, value.keywords), seen)
    if isinstance(value, property):
        return _describe(value.fget, seen)
    return _describe_object(value, seen)


def _describe_function(function: types.FunctionType, seen: dict[int, Any]) -> Any:
    if _is_library_file(function.__code__.co_filename):
        # A decorator such as `nn.compact` may hold the user's function.
        wrapped = getattr(function, "__wrapped__", None)
        return function.__name__ if wrapped is None else _describe(wrapped, seen)

    instructions = list(_instructions(function.__code__))
    names = dict.fromkeys(each.argval for each in instructions if isinstance(each.argval, str))
    loaded = {each.argval for each in instructions if each.opname == "LOAD_GLOBAL"}
    values = {
        name: function.__globals__[name] for name in names if name in loaded & set(function.__globals__)
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            values[name] = cell.cell_contents
    for name in _names_written_to(instructions, values):
        values.pop(name, None)
    for module in [value for value in values.values() if _is_user_module(value)]:
        values |= {f"{module.__name__}.{name}": vars(module)[name] for name in names if name in vars(module)}

    steps = [(each.opname, _argument(each, seen)) for each in instructions]
    return [steps, _describe((function.__defaults__, function.__kwdefaults__, values), seen)]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of a function, and of the functions inside it."""
    yield from (each for each in dis.get_instructions(code) if each.opname != "NOP")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _argument(instruction: dis.Instruction, seen: dict[int, Any]) -> Any:
    if isinstance(instruction.argval, types.CodeType):  # its own instructions follow
        return instruction.argval.co_name
    return _describe(instruction.argval, seen)


def _names_written_to(instructions: list[dis.Instruction], values: Mapping[str, Any]) -> set[str]:
    """Find the outer variables that a function changes, such as a log of its calls. They are no settings."""
    names = set()
    for first, second, third in zip(instructions, instructions[1:], instructions[2:], strict=False):
        if first.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            names.add(first.argval)
        elif first.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and isinstance(
            values.get(first.argval), _CONTAINERS
        ):
            calls_mutator = (
                second.opname in ("LOAD_METHOD", "LOAD_ATTR") and second.argval in _MUTATING_METHODS
            )
            assigns_item = second.opname.startswith("LOAD") and third.opname in ("STORE_SUBSCR", "COPY")
            if calls_mutator or assigns_item:
                names.add(first.argval)
    return names


def _describe_class(cls: type, seen: dict[int, Any]) -> Any:
    own_classes = [base for base in cls.__mro__ if not _is_library_class(base)]
    members = [
        (name, member)
        for base in own_classes
        for name, member in sorted(vars(base).items())
        if _is_user_function(member) or _is_class_constant(name, member)
    ]
    return [cls.__name__, _describe(tuple(members), seen)]


def _is_class_constant(name: str, member: Any) -> bool:
    # Flax gives every module class a `name`, a `parent`, a `scope` and private attributes.
    if name.startswith("_") or name in ("name", "parent", "scope"):
        return False
    return not isinstance(member, types.FunctionType) or not hasattr(member, "__wrapped__")


def _describe_object(value: Any, seen: dict[int, Any]) -> Any:
    cls = type(value)
    if hasattr(value, "dtype") and hasattr(value, "__array__"):
        with contextlib.suppress(TypeError):  # a random key is no plain array
            array = np.asarray(value)
            content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
            return [array.shape, hashlib.sha256(content).hexdigest()]
    if hasattr(cls, "get_params"):
        return _describe((cls, _changed_parameters(value)), seen)
    attributes = getattr(value, "__dict__", {})
    if _is_library_class(cls) and not isinstance(value, types.SimpleNamespace):
        # Such as `jax.jit(f)`, or a `jax.custom_vjp` with its two rules.
        wrapped = [getattr(value, "__wrapped__", None), *attributes.values()]
        functions = tuple(each for each in wrapped if _is_user_function(each))
        return _describe(functions, seen) if functions else str(getattr(value, "__name__", cls.__name__))
    return _describe((cls, attributes), seen)


def _changed_parameters(estimator: Any) -> dict[str, Any]:
    """Return a scikit-learn estimator's parameters without the defaults, which new versions add to."""
    declared = inspect.signature(type(estimator).__init__).parameters
    return {
        name: value
        for name, value in estimator.get_params(deep=False).items()
        if name not in declared or repr(value) != repr(declared[name].default)
    }


def _is_user_function(value: Any) -> bool:
    if not callable(value) and not isinstance(value, classmethod):
        return False
    code = getattr(inspect.unwrap(value), "__code__", None)
    if not isinstance(code, types.CodeType):
        return False
    is_generated = code.co_filename == "<string>" and code.co_name.startswith("__")  # by `dataclass`
    is_generated &= code.co_name != "__call__" and "__create_fn__" in code.co_qualname
    return not is_generated and not _is_library_file(code.co_filename)


def _is_user_module(value: Any) -> bool:
    return isinstance(value, types.ModuleType) and not _is_library_file(
        vars(value).get("__file__") or "<frozen"
    )


def _is_library_class(cls: type) -> bool:
    # The module of a config file is not kept in `sys.modules`, and that of a notebook has no file.
    module = sys.modules.get(cls.__module__)
    return module is not None and cls.__module__ != "__main__" and not _is_user_module(module)


def _is_library_file(path: str) -> bool:
    if path.startswith(f"{_JEEG_FOLDER}bundled"):  # the examples count as a user's code
        return False
    return path.startswith((*_LIBRARY_FOLDERS, _JEEG_FOLDER, "<frozen")) or "site-packages" in path
