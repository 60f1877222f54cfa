"""The exceptions for a user's mistakes, and helpers for their messages."""

import contextlib
import difflib
import errno
import importlib
from collections.abc import Iterable, Iterator
from types import ModuleType

# How alike two names must be, from 0 to 1, for one to be suggested for the other. It is difflib's default.
_MIN_SIMILARITY = 0.6
# Failures of the system, which say nothing about a file's content: permissions, limits, disks and networks.
_SYSTEM_ERRNOS = (
    errno.EACCES,
    errno.EPERM,
    errno.EROFS,
    errno.ENOMEM,
    errno.EMFILE,
    errno.ENFILE,
    errno.ENOSPC,
    errno.EIO,
    errno.EBUSY,
    errno.EAGAIN,
    errno.ESTALE,
    errno.ETIMEDOUT,
    errno.ENOTCONN,
)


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


class NotEnoughMemoryError(DataError, MemoryError):
    """Data that may be sound, but do not fit in memory."""


def is_system_error(error: object) -> bool:
    """Tell whether reading a file failed for a reason other than its content, such as a permission."""
    if isinstance(error, OSError):
        return isinstance(error, PermissionError) or error.errno in _SYSTEM_ERRNOS
    return isinstance(error, MemoryError)


def _memory_error_behind(error: BaseException | None) -> BaseException | None:
    """Return the failed allocation that is an error or caused it, if there is one."""
    while error is not None:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno == errno.ENOMEM):
            return error
        error = error.__cause__
    return None


@contextlib.contextmanager
def explain_memory_errors(task: str) -> Iterator[None]:
    """Turn a failed allocation in the block into a `NotEnoughMemoryError`. `task` is as in "read a.edf"."""
    try:
        yield
    except NotEnoughMemoryError:  # from a nested block, which knows more
        raise
    except Exception as error:
        cause = _memory_error_behind(error)
        if cause is None:
            raise
        detail = f" ({cause})" if str(cause) else ""
        raise NotEnoughMemoryError(
            f"There is not enough memory to {task}{detail}. Close other programs, use a machine with more "
            "memory, or take less data at once: fewer data.subjects, or shorter files."
        ) from error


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
