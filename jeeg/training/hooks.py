"""The tables of losses, optimisers and augmentations. Each holds built-in and registered functions."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jeeg import user_code
from jeeg.code_fingerprint import fingerprint
from jeeg.errors import ConfigError, suggest


@dataclasses.dataclass(frozen=True)
class Hook:
    """A function that is compiled into the training step.

    Attributes:
        label: What messages call it, such as "the loss 'focal'".
        function: Its arguments depend on the table that it is in.
        form: The sentence that shows a user how such a function should look. A built-in hook has none.
        code: The fingerprint of a user's code. So once that changes, the hook equals no earlier one, and no
            program that was compiled for an earlier one is used. It is empty for a built-in hook.
    """

    label: str
    function: Callable[..., Any]
    form: str = ""
    code: str = ""

    @property
    def capitalised_label(self) -> str:
        """The label at the start of a sentence."""
        return self.label[0].upper() + self.label[1:]

    @property
    def is_registered(self) -> bool:
        """Whether the function is a user's."""
        return bool(self.code)

    def explain_errors(self) -> contextlib.AbstractContextManager[None]:
        """Return a context that turns an exception in a user's function into a short `ConfigError`."""
        return (
            user_code.explain_errors(self.capitalised_label, self.form)
            if self.form
            else contextlib.nullcontext()
        )

    def wrong_result(self, result: Any, instead_of: str) -> ConfigError:
        """Return the error for a result of the wrong type or shape."""
        return ConfigError(
            f"{self.capitalised_label} returned {describe_value(result)}, not {instead_of}. {self.form}"
        )


class HookTable:
    """Hooks of one kind, by name.

    Args:
        kind: "loss", "optimizer" or "augmentation", as in the name of the function that registers one.
        form: The sentence that shows how such a function should look.
        n_arguments: The number of positional arguments that a registered function gets.
        built_in: jeeg's own functions. Their names cannot be registered.
    """

    def __init__(self, kind: str, form: str, n_arguments: int, built_in: Mapping[str, Any]) -> None:
        self._kind = kind
        self._form = form
        self._n_arguments = n_arguments
        self._built_in = tuple(built_in)
        self._functions = dict(built_in)

    def __contains__(self, name: str) -> bool:
        return name in self._functions

    def register(self, name: str, function: Any, adapt: Callable[[Any], Any] | None = None) -> None:
        """Check a user's function, and add it. `adapt` gives it the arguments of the built-in ones."""
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name) or name.lower() == "none":
            raise ConfigError(
                f"register_{self._kind} first takes a name of letters, digits and _, not {name!r}."
            )
        if name in self._built_in:
            raise ConfigError(f"'{name}' is a built-in {self._kind}. Register yours under another name.")
        user_code.check_signature(function, self._n_arguments, f"The {self._kind} '{name}'", self._form)
        self._functions[name] = adapt(function) if adapt else function

    def get(self, name: str, key: str, other_names: Iterable[str] = ()) -> Hook:
        """Look up the value of the config key `key`. An error suggests `other_names` too."""
        if name not in self._functions:
            names = [known for known in (*self._functions, *other_names) if "." not in known]
            hint = f"{suggest(name, names)} " if names else ""
            raise ConfigError(
                f"{key} names the unknown {self._kind} '{name}'. {hint}Add your own with "
                f"jeeg.register_{self._kind}, in the config file."
            )
        function = self._functions[name]
        label = f"the {self._kind} '{name}'"
        if name in self._built_in:
            return Hook(label, function)
        return Hook(label, function, self._form, fingerprint(function))


def describe_value(value: Any) -> str:
    """Describe what a user's function has returned, as in "an array of shape (64, 2)"."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of {value.dtype} with the shape {tuple(value.shape)}"
    if isinstance(value, Mapping):
        return f"a dict with the keys {list(value)}"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
