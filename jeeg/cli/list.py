"""jeeg list: show the models, configs and studies, or one model's config keys."""

import argparse
import ast
import inspect
from collections.abc import Mapping
from pathlib import Path

from jeeg.errors import ConfigError, suggest

_LISTS = ("models", "configs", "studies")
_CONFIGS_HEADING = "Configs (jeeg train --config=NAME)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("what", nargs="?", help="models, configs, studies, or a model's name to see its keys")
    parser.add_argument("--config", help="your own config file, so that what it registers is listed too")


def execute(args: argparse.Namespace) -> int:
    """Print the lists. No model is imported unless its keys are asked for, which keeps this quick."""
    from jeeg.config import load_file
    from jeeg.learners import registry

    if args.config:
        load_file(args.config)  # for the models that it registers
    model_names = registry.names()
    configs = _titles("configs")
    models = {
        name: configs.get(name, "") if registry.is_built_in(name) else "Your own." for name in model_names
    }

    if args.what is None:
        _print_models(models)
        _print_other_configs({name: title for name, title in configs.items() if name not in models})
        _print_studies()
    elif args.what in models:
        _print_keys(args.what, configs.get(args.what, ""))
    elif args.what == "models":
        _print_models(models)
    elif args.what == "configs":
        _print_table(_CONFIGS_HEADING, configs)
    elif args.what == "studies":
        _print_studies()
    else:
        hint = suggest(args.what, [*_LISTS, *models])
        raise ConfigError(f"There is no list or model named '{args.what}'. {hint}")
    return 0


def _titles(folder: str) -> dict[str, str]:
    """Return the title of each of the built-in "configs" or "experiments", by name."""
    from jeeg.config import bundled

    return {name: _title(path) for name, path in bundled(folder).items()}


def _title(path: Path) -> str:
    """Return the first line of a Python file's docstring, without running the file."""
    docstring = ast.get_docstring(ast.parse(path.read_bytes())) or ""
    return docstring.partition("\n")[0]


def _print_models(titles: Mapping[str, str]) -> None:
    _print_table("Models ('jeeg list NAME' shows a model's keys)", titles)


def _print_other_configs(titles: Mapping[str, str]) -> None:
    """Print the configs that are not named after a model, and so are not in the list of models."""
    heading = f"{_CONFIGS_HEADING}: each model's name (most also as NAME:paper)"
    if titles:
        heading += ", and"
    _print_table(heading, titles)


def _print_studies() -> None:
    _print_table("Studies (jeeg study --config=NAME)", _titles("experiments"))


def _print_keys(name: str, title: str) -> None:
    from jeeg.learners import registry

    entry = registry.entry(name)
    print(f"{name}: {inspect.cleandoc(entry.factory.__doc__ or title)}\n")
    defaults = {f"model.{key}": _default_text(field.default) for key, field in entry.fields.items()}
    _print_table("Keys, with the defaults that apply where a config sets none", defaults)


def _default_text(value: object) -> str:
    """Format a default as it would be typed in a flag."""
    if value is inspect.Parameter.empty:
        return "(required)"
    if isinstance(value, tuple):
        return ",".join(map(_default_text, value))
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return str(value)


def _print_table(heading: str, rows: Mapping[str, str]) -> None:
    width = max(map(len, rows), default=0)
    print(heading)
    for name, text in rows.items():
        print(f"  {name:{width}}  {text}".rstrip())
    print()
