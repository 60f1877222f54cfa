"""Find and run config files, and apply overrides.

The configs here are `ConfigDict`s, whose values are not checked yet. `resolve`, in learners/configs.py, turns
one into the typed `Config` of settings.py.
"""

import inspect
import re
import runpy
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jeeg import schema
from jeeg.config.settings import SECTIONS, Config
from jeeg.errors import ConfigError, JeegError, suggest

DEFAULT_SEEDS = 4

# NAME:VARIANT. The name has two characters or more, so that a Windows drive letter is not taken for one.
_NAME_AND_VARIANT = re.compile(r"(.{2,}?):([\w,=-]+)")


def default_config(model: str = "collapsed_shallow") -> ConfigDict:
    """Return a config with every key at its default, for a config file to change.

    These are jeeg's general defaults. For the settings that are recommended for a model, use `load_config`.

    Args:
        model: A name from `jeeg list`, or one given to `jeeg.register`.

    Returns:
        A `ConfigDict` with `seeds` and the sections `model`, `data`, `split`, `train`, `augment`, `compute`,
        `auto` and `search`, which docs/config.md describes. `model` holds only `name`; any of that model's
        fields can be added. Keys and values are checked when the config is used.

    Example:
        >>> config = default_config("eegnet")
        >>> config.data.band = (4, 40)
        >>> config.model.dropout = 0.25
    """
    config = _config_dict({"seeds": DEFAULT_SEEDS, "model": _config_dict({"name": model})})
    for section, settings_class in SECTIONS.items():
        defaults = {key: field.default for key, field in schema.fields_of(settings_class).items()}
        config[section] = _config_dict(defaults)
    return config


def _config_dict(values: Mapping[str, Any]) -> ConfigDict:
    # `resolve` checks the types, and `data.events` must stay a plain mapping: its keys may hold dots.
    config = ConfigDict(type_safe=False, convert_dict=False)
    for key, value in values.items():
        config[key] = value
    return config


def load_config(spec: str | Path, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Load a config file by path or by name, as `--config` does.

    A config file is a Python program that defines `get_config()`, so load only files that you trust.

    Args:
        spec: A path such as `my_config.py`, or the name of a built-in config such as `collapsed_shallow`.
            Either may end in `:VARIANT`, which is passed to `get_config`, as in `collapsed_shallow:paper`.
        overrides: Values by dotted key, such as `{"train.epochs": 5}`. They may be text, as in a flag.

    Returns:
        A `ConfigDict` with every key of `default_config`, to change further or to pass to `jeeg.run`.

    Raises:
        JeegError: If the file is missing or raises an error, or if a key is unknown.

    Example:
        >>> load_config("eegnet", {"train.epochs": 5}).train.epochs
        5
    """
    config = load_file(spec)
    if not hasattr(config, "items") or "model" not in config:
        raise ConfigError(f"'{spec}' does not give a model's config. If it is a study, use 'jeeg study'.")
    return override(config, overrides or {})


def load_file(spec: str | Path, folder: str = "configs") -> Any:
    """Run a config or study file, and return whatever its `get_config` returns.

    Args:
        spec: `PATH.py` or `NAME`, optionally followed by `:VARIANT`.
        folder: The built-in folder in which a bare name is looked up: "configs" or "experiments".
    """
    match = _NAME_AND_VARIANT.fullmatch(str(spec))
    name, variant = match.groups() if match else (str(spec), None)
    path = _find_file(name, folder)
    try:
        get_config = runpy.run_path(str(path), run_name=f"jeeg_{folder}_{path.stem}").get("get_config")
        if not callable(get_config):
            raise ConfigError(f"{path} must define get_config().")
        return _call_get_config(get_config, variant, path)
    except JeegError:
        raise
    except Exception as error:
        raise ConfigError(f"{_error_location(error, path)}: {type(error).__name__}: {error}") from error


def bundled(folder: str) -> dict[str, Path]:
    """Return the paths of the built-in "configs" or "experiments", by name."""
    package = Path(__file__).parents[1]
    # An installed package holds them in bundled/. A checkout has them beside the package.
    root = package / "bundled" if (package / "bundled").is_dir() else package.parent
    return {path.stem: path for path in sorted((root / folder).glob("[!_]*.py"))}


def _find_file(name: str, folder: str) -> Path:
    path = Path(name).expanduser()
    if path.is_file():
        return path
    built_in = bundled(folder)
    # NAME, NAME.py and configs/NAME.py find a built-in file from any working directory.
    if path.stem in built_in and path.parent in (Path(), Path(folder)) and path.suffix in ("", ".py"):
        return built_in[path.stem]
    siblings = []
    if path.parent != Path():
        siblings = [str(file) for file in path.parent.glob("*.py")]
    hint = suggest(name, siblings) if siblings else suggest(path.stem, built_in)
    raise ConfigError(f"There is no config file '{name}'. {hint}")


def _call_get_config(get_config: Callable[..., Any], variant: str | None, path: Path) -> Any:
    parameters = inspect.signature(get_config).parameters.values()
    if variant is None:  # `def get_config(variant)` need not have a default
        none_for_required = [None for parameter in parameters if parameter.default is parameter.empty]
        return get_config(*none_for_required)
    if not parameters:
        raise ConfigError(f"{path} has no variants, so leave out ':{variant}'.")
    return get_config(variant)


def _error_location(error: Exception, path: Path) -> str:
    """Name the file, with the last of its lines in the error's traceback."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    return f"{path}, line {frames[-1].lineno}" if frames else str(path)


def flatten(config: Any) -> dict[str, Any]:
    """Return the values of a `Config`, a `ConfigDict` or a nested mapping by dotted key."""
    nested = config.to_dict() if isinstance(config, Config) else config
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        is_section = name in (*SECTIONS, "model") and hasattr(value, "items")
        if is_section:
            flat |= {f"{name}.{key}": item for key, item in value.items()}
        elif name == "model":  # {"model": "eegnet"}
            flat["model.name"] = value
        else:
            flat[name] = value
    return flat


def override(config: Any, changes: Mapping[str, Any]) -> ConfigDict:
    """Return a copy of a config with some values changed, and with defaults for the keys that it lacks.

    `changes` are nested, or by dotted key. Changing `model.name` drops the old model's other `model.*` keys.
    """
    values = flatten(config)
    changes = flatten(changes)
    if "model.name" in changes and changes["model.name"] != values.get("model.name"):
        values = {key: value for key, value in values.items() if not key.startswith("model.")}

    result = default_config()
    known_keys = list(flatten(result))
    for key, value in (values | changes).items():
        section, _, name = key.rpartition(".")
        if key not in known_keys and section != "model":  # `resolve` checks the model's keys
            raise ConfigError(f"Unknown config key '{key}'. {_suggest_key(key, known_keys)}")
        if section:
            result[section][name] = value
        else:
            result[name] = value
    return result


def _suggest_key(key: str, known_keys: list[str]) -> str:
    """Suggest the same name in another section, as `train.epochs` for `epochs`, or else a similar key."""
    name = key.rpartition(".")[2]
    same_name = [known for known in known_keys if known.endswith(f".{name}")]
    if len(same_name) == 1:
        return f"Did you mean '{same_name[0]}'?"
    return suggest(key, known_keys)
