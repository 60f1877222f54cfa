"""Convert loosely typed config values, from flags, config files or JSON, to their declared types.

The types are the annotations of a settings dataclass, or of a model's arguments. `build` is the usual entry:
`build(TrainSettings, {"epochs": "5", "betas": "0.9,0.99"}, "train.")`.
"""

import dataclasses
import functools
import inspect
import math
import numbers
import os
import re
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeVar, Union

from jeeg.errors import ConfigError, suggest

T = TypeVar("T")

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
# The scalar types that are converted, and what messages call them.
_SCALAR_NAMES = {
    int: "a whole number",
    float: "a number",
    str: "text",
    bool: "true or false",
    types.NoneType: "none",
}
_UNIONS = (Union, types.UnionType)
_SEQUENCES = (tuple, list, Sequence)
_MAPPINGS = (dict, Mapping)
# In a mapping's text, a backslash makes one of these part of a name. While the text is split, a character
# from Unicode's private use area stands in for it.
_ESCAPABLE = ",=\\'\"()[]{}"
_STAND_INS = "".join(chr(0x10FF00 + i) for i in range(len(_ESCAPABLE)))


class Field(NamedTuple):
    """A named argument's type and default. The default is `inspect.Parameter.empty` if it has none."""

    annotation: Any
    default: Any


def fields_of(factory: Callable[..., Any]) -> dict[str, Field]:
    """Return the keyword arguments of a dataclass (a Flax module is one), a class or a function, by name."""
    declared = {}
    if dataclasses.is_dataclass(factory):
        for field in dataclasses.fields(factory):
            if field.init:
                declared[field.name] = Field(field.type, _default_of(field))
    else:
        for name, parameter in _signature(factory).parameters.items():
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                declared[name] = Field(parameter.annotation, parameter.default)
    return {name: Field(_resolve_type(field, factory), field.default) for name, field in declared.items()}


def _signature(factory: Callable[..., Any]) -> inspect.Signature:
    """Look past a metaclass that takes any arguments, as that of an NNX module does."""
    if isinstance(factory, type) and inspect.isfunction(type(factory).__call__):
        return inspect.signature(functools.partial(factory.__init__, None))  # type: ignore[misc]
    return inspect.signature(factory)


def _default_of(field: dataclasses.Field[Any]) -> Any:
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    if field.default is dataclasses.MISSING:
        return inspect.Parameter.empty
    return field.default


def _resolve_type(field: Field, factory: Any) -> Any:
    """Return a field's annotation as a type. Without a usable one, a scalar default gives the type."""
    annotation = field.annotation
    if isinstance(annotation, str):  # from __future__ import annotations
        # One at a time, so that a name that cannot be found does not spoil the other fields.
        holder = types.SimpleNamespace(__annotations__={"value": annotation})
        module = inspect.getmodule(factory)
        try:
            return typing.get_type_hints(holder, vars(module) if module else {})["value"]
        except NameError:
            annotation = inspect.Parameter.empty
    if annotation is not inspect.Parameter.empty:
        return annotation
    default_type = type(field.default)
    return default_type if default_type in (bool, int, float, str) else Any


def build(cls: type[T], values: Mapping[str, Any], prefix: str) -> T:
    """Make a settings dataclass from loosely typed values. `prefix` is as in `convert_all`."""
    return cls(**convert_all(values, fields_of(cls), prefix))


def convert_all(values: Mapping[str, Any], fields: Mapping[str, Field], prefix: str) -> dict[str, Any]:
    """Convert each value to its field's type, and raise a `ConfigError` for a name that is no field.

    `prefix` comes before each name in messages, as in "train.".
    """
    for name in values:
        if name not in fields:
            hint = suggest(prefix + name, [prefix + known for known in fields])
            raise ConfigError(f"Unknown config key '{prefix}{name}'. {hint}")
    return {name: convert(value, fields[name].annotation, prefix + name) for name, value in values.items()}


def convert(value: Any, annotation: Any, key: str) -> Any:
    """Convert one value to a type, or raise a `ConfigError` that names `key`.

    Text may spell a tuple (`4,5` or `(4, 40)`), a mapping (`T1=left,T2=right`) or `none`. Lists become
    tuples. A value of a type that jeeg does not know, such as a function, is returned as it is.
    """
    try:
        return _convert(value, annotation)
    except (TypeError, ValueError, KeyError, OverflowError):
        message = f"{key} must be {_describe_type(annotation)}, not {value!r}."
        hint = suggest(str(value), _literal_choices(annotation))
        if hint.startswith("Did you mean"):  # any other hint would repeat the message's list of choices
            message += f" {hint}"
        raise ConfigError(message) from None


def check(condition: bool, key: str, value: Any, rule: str) -> None:
    """Raise the `ConfigError` "KEY must be RULE, not VALUE." unless `condition` holds."""
    if not condition:
        raise ConfigError(f"{key} must be {rule}, not {value!r}.")


def _convert(value: Any, annotation: Any) -> Any:
    origin = typing.get_origin(annotation)
    args = typing.get_args(annotation)
    if origin in _UNIONS:
        return _convert_union(value, args)
    if origin is Literal:
        by_lowercase = {str(choice).lower(): choice for choice in args}
        return by_lowercase[str(value).strip().lower()]
    if origin in _SEQUENCES:
        items = _split_items(value)
        item_types = args if _has_fixed_length(annotation) else args[:1] * len(items)
        return tuple(_convert(item, item_type) for item, item_type in zip(items, item_types, strict=True))
    if origin in _MAPPINGS:
        pairs = value.items() if hasattr(value, "items") else _split_pairs(value)
        return {_convert(name, args[0]): _convert(item, args[1]) for name, item in pairs}
    if annotation in _SCALAR_NAMES:
        return _convert_scalar(value, annotation)
    return value


def _has_fixed_length(annotation: Any) -> bool:
    """Tell `tuple[int, int]` from `tuple[int, ...]` and `list[int]`."""
    return typing.get_origin(annotation) is tuple and typing.get_args(annotation)[-1] is not Ellipsis


def _convert_union(value: Any, members: tuple[Any, ...]) -> Any:
    """Convert to the first of the union's types that fits."""
    means_none = value is None or (isinstance(value, str) and value.lower() in ("none", ""))
    if means_none and types.NoneType in members:
        return None
    *earlier, last = [member for member in members if member is not types.NoneType]
    for member in earlier:
        try:
            return _convert(value, member)
        except (TypeError, ValueError, KeyError):
            continue
    return _convert(value, last)


def _convert_scalar(value: Any, scalar_type: type) -> Any:
    if scalar_type is bool:
        return _BOOLEANS[str(value).strip().lower()]
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real | os.PathLike):
        raise TypeError
    if scalar_type is str:
        return str(value)
    number = float(typing.cast(float, value))
    if not math.isfinite(number):
        raise ValueError
    if scalar_type is int and not number.is_integer():
        raise ValueError
    return scalar_type(number)


def _split_items(value: Any) -> list[Any]:
    """Return the items of `4,5`, of `(4, 5)` or of any iterable. A single value is a list of one."""
    if not isinstance(value, str):
        return list(value) if isinstance(value, Iterable) else [value]
    text = value.strip()
    is_in_brackets = (text[:1], text[-1:]) in (("(", ")"), ("[", "]"), ("{", "}"))
    if is_in_brackets:
        text = text[1:-1]
    return [item.strip().strip("'\"") for item in text.split(",") if item.strip()]


def _split_pairs(value: Any) -> list[tuple[str, str]]:
    r"""Return the pairs of `T1=left,T2=right`, or of a list of such items. `a\,b` is the one name `a,b`."""
    if isinstance(value, str):
        items = _split_items(_hide_escaped(value))
    else:
        items = [_hide_escaped(str(item)) for item in _split_items(value)]
    restore = str.maketrans(_STAND_INS, _ESCAPABLE)
    return [(name.translate(restore), item.translate(restore)) for name, item in map(_split_pair, items)]


def _hide_escaped(text: str) -> str:
    escaped = rf"\\([{re.escape(_ESCAPABLE)}])"
    return re.sub(escaped, lambda match: _STAND_INS[_ESCAPABLE.index(match[1])], text)


def escape_name(name: str) -> str:
    """Spell a name as it must be typed in a mapping such as `data.events`."""
    anywhere = r"[,=\\]"
    at_either_end = r"""^['"(\[{]|['"]$"""  # where quotes and brackets would be stripped
    return re.sub(f"{anywhere}|{at_either_end}", r"\\\g<0>", name)


def _split_pair(item: Any) -> tuple[str, str]:
    """Split `T1=left` into its name and value. A bare `T1` stands for `T1=T1`."""
    name, equals, value = (part.strip() for part in str(item).partition("="))
    if not equals:
        return name, name
    if not name or not value:
        raise ValueError
    return name, value


def _literal_choices(annotation: Any) -> list[str]:
    """Return the values of every `Literal` inside a type."""
    args = typing.get_args(annotation)
    if typing.get_origin(annotation) is Literal:
        return [str(choice) for choice in args]
    return [choice for arg in args for choice in _literal_choices(arg)]


def _describe_type(annotation: Any) -> str:
    origin = typing.get_origin(annotation)
    args = typing.get_args(annotation)
    if origin in _UNIONS:
        return " or ".join(map(_describe_type, args))
    if origin is Literal:
        return "one of " + ", ".join(map(str, args))
    if origin in _SEQUENCES:
        count = f"{len(args)} " if _has_fixed_length(annotation) else ""
        return f"{count}comma-separated values, each {_describe_type(args[0])}"
    if origin in _MAPPINGS:
        return "comma-separated NAME=VALUE pairs"
    return _SCALAR_NAMES.get(annotation, str(annotation))


def value_text(value: Any) -> str:
    """Format a config value as it would be typed in a flag: `(4.0, 40.0)` gives `4,40`."""
    if isinstance(value, Mapping):
        return ",".join(f"{escape_name(str(key))}={escape_name(str(item))}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(value_text, value))
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return str(value)


def split_values(values: Any) -> list[Any]:
    """Split the values that a grid or a search tries for one key: `32,64`, `(4,40),(8,30)` or a list."""
    if not isinstance(values, str):
        return list(convert(values, tuple[Any, ...], "A grid's values"))
    in_brackets = r"\([^()]*\)"
    up_to_comma = r"[^,\s][^,]*"
    return [value.strip("() ") for value in re.findall(f"{in_brackets}|{up_to_comma}", values)]
