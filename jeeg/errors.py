"""The exception family for a user's mistakes, and helpers that word them."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class JeegError(ValueError):
    """Something the user can fix. The command line prints the message and exits with status 2."""


class ConfigError(JeegError):
    """A wrong key, name or value."""


class DataError(JeegError):
    """Input that cannot be read, or cannot be used as asked."""


class WorkdirError(JeegError):
    """A work folder that is busy, damaged, too new, or made for something else."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that names the nearest valid name, or all of them if none is near."""
    names = sorted(valid)
    by_lower = {candidate.lower(): candidate for candidate in names}
    if near := difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.6):
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There is none to choose from."


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise JeegError(
            f"This needs {error.name}. In a checkout of jeeg, run: pip install '.[{extra}]'"
        ) from error
