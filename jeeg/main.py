"""The command line: parse, call a command, and turn a user's mistake into exit status 2."""

import argparse
import importlib
import logging
import sys
from collections.abc import Sequence
from typing import NoReturn

from jeeg import __version__
from jeeg.errors import ConfigError, JeegError, suggest

# name: (takes --config.KEY=VALUE flags, summary)
COMMANDS = {
    "train": (True, "train many seeds of one config and score them"),
    "study": (True, "train several configs on the same seeds and splits, and compare them"),
    "compare": (False, "paired tests between work folders or results.csv files"),
    "tune": (True, "search config keys with Optuna, on validation trials alone"),
    "report": (False, "write the report of a work folder or a study again"),
    "predict": (True, "apply a trained model to recordings"),
    "export": (False, "save a trained model as StableHLO"),
    "inspect": (True, "show what is read from a file or folder"),
    "list": (False, "show the models, configs and studies"),
    "doctor": (False, "show the devices, check the fast operations there, and time a step"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ConfigError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def _overview() -> str:
    commands = "\n".join(f"  {name:9}{summary}" for name, (_, summary) in COMMANDS.items())
    return (
        "usage: jeeg COMMAND [options]\n\nIs model A really better than model B on my EEG?\n\n"
        f"commands:\n{commands}\n\nWithout a command, options go to 'train'. 'jeeg COMMAND --help' has more."
        "\n\nexample:\n  jeeg train --config=collapsed_shallow --config.seeds=8 --workdir=runs/first"
    )


def _split_overrides(argv: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    overrides, rest = {}, []
    words = iter(argv)
    for word in words:
        if not word.startswith("--config."):
            rest.append(word)
            continue
        key, equals, value = word.removeprefix("--config.").partition("=")
        if not equals and (value := next(words, "--")).startswith("--"):
            raise ConfigError(f"{word} needs a value: {word}=VALUE.")
        overrides[key] = value
    return overrides, rest


def _dispatch(argv: Sequence[str]) -> int:
    if not argv or argv[0] in ("-h", "--help", "--version"):
        print(f"jeeg {__version__}" if "--version" in argv else _overview())
        return 0
    name, *words = ["train", *argv] if argv[0].startswith("-") else argv
    if name not in COMMANDS:
        raise ConfigError(f"Unknown command '{name}'. {suggest(name, COMMANDS)}")
    configurable, summary = COMMANDS[name]
    command = importlib.import_module(f"jeeg.cli.{name}")
    parser = _Parser(
        prog=f"jeeg {name}",
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="--config.KEY=VALUE sets a config key, as in --config.data.band=4,40."
        if configurable
        else None,
        allow_abbrev=False,
    )
    command.add_arguments(parser)
    overrides, words = _split_overrides(words) if configurable else ({}, words)
    flags = [flag for action in parser._actions for flag in action.option_strings]
    for flag in (word.partition("=")[0] for word in words if word.startswith("--")):
        if flag not in (*flags, "--"):
            hint = (
                f"Did you mean '--config.{flag[2:]}'?"
                if configurable and "." in flag
                else suggest(flag, flags)
            )
            raise ConfigError(f"Unknown option '{flag}'. {hint}")
    return int(command.execute(parser.parse_args(words, argparse.Namespace(overrides=overrides))))


class _Notes(logging.Handler):
    """Print to whatever stderr is now, so that a progress bar can keep notes above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    log, handler = logging.getLogger("jeeg"), _Notes()
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        return _dispatch(sys.argv[1:] if argv is None else argv)
    except (JeegError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from the last checkpoint.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


if __name__ == "__main__":
    sys.exit(main())
