"""jeeg list: the models, configs and studies, or one model's keys."""

import argparse
import ast
import inspect
from collections.abc import Iterable
from pathlib import Path

from jeeg.errors import ConfigError, suggest

_KINDS = ("models", "configs", "studies")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("what", nargs="?", help="models, configs, studies, or a model's name to see its keys")
    parser.add_argument("--config", help="your own config file, so that what it registers is listed too")


def execute(args: argparse.Namespace) -> int:
    """Print the lists. No model is imported unless its keys are asked for, which keeps this quick."""
    from jeeg import config
    from jeeg.learners import registry

    if args.config:
        config.load_file(args.config)
    configs = {name: _title(path) for name, path in config.bundled("configs").items()}
    names = registry.names()
    if args.what in names:
        _print_keys(args.what, configs.get(args.what, ""))
        return 0
    if args.what not in (None, *_KINDS):
        raise ConfigError(
            f"There is nothing to list as '{args.what}'. {suggest(args.what, [*_KINDS, *names])}"
        )

    if args.what in (None, "models"):
        titles = (
            (name, configs.get(name, "") if registry.is_built_in(name) else "Your own.") for name in names
        )
        _print("Models ('jeeg list NAME' shows a model's keys)", titles)
    if args.what == "configs":
        _print("Configs (jeeg train --config=NAME)", configs.items())
    elif args.what is None:
        heading = "Configs (jeeg train --config=NAME): each model's name (most also as NAME:paper)"
        others = [(name, title) for name, title in configs.items() if name not in names]
        _print(f"{heading}, and" if others else heading, others)
    if args.what in (None, "studies"):
        studies = ((name, _title(path)) for name, path in config.bundled("experiments").items())
        _print("Studies (jeeg study --config=NAME)", studies)
    return 0


def _title(path: Path) -> str:
    return (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]


def _print_keys(name: str, title: str) -> None:
    from jeeg.learners import registry

    entry = registry.entry(name)
    described = inspect.cleandoc(entry.factory.__doc__ or title)
    print(f"{name}: {described}\n")
    defaults = ((f"model.{key}", _as_flag(field.default)) for key, field in entry.fields.items())
    _print("Keys, with their values where a config sets none", defaults)


def _as_flag(value: object) -> str:
    if value is inspect.Parameter.empty:
        return "(required)"
    if isinstance(value, tuple):
        return ",".join(map(_as_flag, value))
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _print(heading: str, rows: Iterable[tuple[str, str]]) -> None:
    table = dict(rows)
    width = max(map(len, table), default=0)
    print(heading, *(f"  {name:{width}}  {text}".rstrip() for name, text in table.items()), "", sep="\n")
