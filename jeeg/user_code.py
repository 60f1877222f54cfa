"""Tell a user's code from that of libraries, and give its mistakes short errors."""

import contextlib
import inspect
import sysconfig
import traceback
import types
from collections.abc import Iterator
from typing import Any

from jeeg.errors import ConfigError, JeegError

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_JEEG_FOLDER = __file__.removesuffix("user_code.py")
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
        own = [frame for frame in frames if not is_library_file(frame.filename)]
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


def is_jeeg_function(value: Any) -> bool:
    """Tell whether a value is a plain function of jeeg itself, which its name identifies."""
    is_plain = isinstance(value, types.FunctionType) and not value.__closure__
    return is_plain and value.__module__.startswith("jeeg.")


def is_library_file(path: str) -> bool:
    """Tell whether a file belongs to Python, to jeeg or to an installed package."""
    if path.startswith(f"{_JEEG_FOLDER}bundled"):  # the examples count as a user's code
        return False
    return path.startswith((*_LIBRARY_FOLDERS, _JEEG_FOLDER, "<frozen")) or "site-packages" in path
