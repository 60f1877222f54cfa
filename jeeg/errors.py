"""The exceptions for a user's mistakes, and helpers for their messages."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

# How alike two names must be, from 0 to 1, for one to be suggested for the other. It is difflib's default.
_MIN_SIMILARITY = 0.6


class JeegError(ValueError):
    """A mistake that the user can fix: a wrong config key, unusable data, or the wrong work folder.

    The message names the cause and the fix. The command line prints it without a traceback and exits with
    status 2. In Python, catch this class, or `ValueError`, to handle all of `ConfigError`, `DataError` and
    `WorkdirError`.
    """


class ConfigError(JeegError):
    """A wrong config key, name or value."""


class DataError(JeegError):
    """Input that cannot be read, or cannot be used as asked."""


class WorkdirError(JeegError):
    """A work folder that is in use, damaged, too new, or made with another config or other data."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that suggests the most similar valid name, or lists them all if none is similar."""
    names = sorted(valid)
    if not names:
        return "There is none to choose from."
    by_lowercase = {candidate.lower(): candidate for candidate in names}
    matches = difflib.get_close_matches(name.lower(), by_lowercase, n=1, cutoff=_MIN_SIMILARITY)
    if matches:
        return f"Did you mean '{by_lowercase[matches[0]]}'?"
    return f"Choose from: {', '.join(names)}."


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise a `JeegError` that says how to install jeeg's `extra`."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise JeegError(
            f"This needs {error.name}. In a checkout of jeeg, run: pip install '.[{extra}]'"
        ) from error
