"""The command line: parse the arguments, call a command in cli/, and report a user's mistake in one line.

The exit status is 0 on success, 1 if runs or checks failed, 2 for a user's mistake, and 130 after Ctrl-C.
"""

import argparse
import contextlib
import importlib
import logging
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

from jeeg import __version__
from jeeg.errors import ConfigError, JeegError, explain_memory_errors, suggest

_EXIT_MISTAKE = 2  # as argparse uses
_EXIT_INTERRUPTED = 130  # 128 + SIGINT, as shells use
_OVERRIDE_PREFIX = "--config."


class Command(NamedTuple):
    """A command's line of help, and whether it takes `--config.KEY=VALUE` flags."""

    summary: str
    takes_overrides: bool = False


# The code of each command is in jeeg/cli/NAME.py.
COMMANDS = {
    "train": Command("train many seeds of one config and score them", takes_overrides=True),
    "study": Command(
        "train several configs on the same seeds and splits, and compare them", takes_overrides=True
    ),
    "compare": Command("run paired tests between work folders, tables of scores or other tools' predictions"),
    "splits": Command("write the folds and the trials of a config, for another tool", takes_overrides=True),
    "tune": Command("search hyperparameters with Optuna, on validation trials only", takes_overrides=True),
    "report": Command("rewrite the report of a work folder or a study"),
    "explain": Command("show which bands, channels and times drive the score of a work folder"),
    "decode": Command(
        "decode over time: the time course, the generalisation matrix and a cluster test",
        takes_overrides=True,
    ),
    "predict": Command("apply a trained model to recordings or a live stream", takes_overrides=True),
    "export": Command("save a trained network as StableHLO"),
    "inspect": Command("show what is read from a file or folder", takes_overrides=True),
    "list": Command("show the models, configs and studies"),
    "doctor": Command("show the devices, test the fast operations on them, and time a training step"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. `argv` is the arguments after `jeeg`, or else `sys.argv`."""
    with _logging_to_stderr():
        try:
            return _run_command(sys.argv[1:] if argv is None else argv)
        except (JeegError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            return _EXIT_MISTAKE
        except KeyboardInterrupt:
            print("Stopped. The same command resumes from the last checkpoint.", file=sys.stderr)
            return _EXIT_INTERRUPTED


def _run_command(argv: Sequence[str]) -> int:
    if not argv or argv[0] in ("-h", "--help", "--version"):
        print(f"jeeg {__version__}" if "--version" in argv else _overview())
        return 0
    if argv[0].startswith("-"):
        argv = ["train", *argv]
    name, *arguments = argv
    if name not in COMMANDS:
        raise ConfigError(f"Unknown command '{name}'. {suggest(name, COMMANDS)}")
    command = COMMANDS[name]

    module = importlib.import_module(f"jeeg.cli.{name}")
    parser = _make_parser(name, command)
    module.add_arguments(parser)

    overrides: dict[str, str] = {}
    if command.takes_overrides:
        overrides, arguments = _split_overrides(arguments)
    _check_options(arguments, parser, command)
    args = parser.parse_args(arguments, argparse.Namespace(overrides=overrides))
    with explain_memory_errors(f"finish 'jeeg {name}'"):
        return int(module.execute(args))


def _overview() -> str:
    lines = [
        "usage: jeeg COMMAND [options]",
        "",
        "Is model A really better than model B on my EEG?",
        "",
        "commands:",
        *(f"  {name:9}{command.summary}" for name, command in COMMANDS.items()),
        "",
        "Without a command, options go to 'train'. 'jeeg COMMAND --help' lists a command's options.",
        "",
        "example:",
        "  jeeg train --config=collapsed_shallow --config.seeds=8 --workdir=runs/first",
    ]
    return "\n".join(lines)


class _Parser(argparse.ArgumentParser):
    """Raises a `ConfigError` where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise ConfigError(f"{_as_sentence(message)} See '{self.prog} --help'.")


def _as_sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _make_parser(name: str, command: Command) -> _Parser:
    parser = _Parser(prog=f"jeeg {name}", description=_as_sentence(command.summary), allow_abbrev=False)
    if command.takes_overrides:
        parser.epilog = "--config.KEY=VALUE sets a config key, as in --config.data.band=4,40."
    return parser


def _split_overrides(arguments: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """Separate `--config.KEY=VALUE` and `--config.KEY VALUE` flags from the other arguments."""
    overrides = {}
    others = []
    remaining = iter(arguments)
    for argument in remaining:
        if not argument.startswith(_OVERRIDE_PREFIX):
            others.append(argument)
            continue
        key, equals, value = argument.removeprefix(_OVERRIDE_PREFIX).partition("=")
        if not equals:
            following = next(remaining, None)
            if following is None or following.startswith("--"):
                raise ConfigError(f"{argument} needs a value: {argument}=VALUE.")
            value = following
        overrides[key] = value
    return overrides, others


def _check_options(arguments: Sequence[str], parser: argparse.ArgumentParser, command: Command) -> None:
    """Refuse an unknown option with a suggestion, which argparse would not give."""
    known = [option for action in parser._actions for option in action.option_strings]
    for argument in arguments:
        option = argument.partition("=")[0]
        if not option.startswith("--") or option == "--" or option in known:
            continue
        if command.takes_overrides and "." in option:
            hint = f"Did you mean '{_OVERRIDE_PREFIX}{option.removeprefix('--')}'?"
        else:
            hint = suggest(option, known)
        raise ConfigError(f"Unknown option '{option}'. {hint}")


class _StderrHandler(logging.Handler):
    """Prints to the current `sys.stderr`, which a progress bar replaces to keep messages above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


@contextlib.contextmanager
def _logging_to_stderr() -> Iterator[None]:
    """Print jeeg's notes and warnings inside the block, and then restore the logger for a calling program."""
    log = logging.getLogger("jeeg")
    previous_level = log.level
    previous_propagate = log.propagate
    handler = _StderrHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(previous_level)
        log.propagate = previous_propagate


if __name__ == "__main__":
    sys.exit(main())
