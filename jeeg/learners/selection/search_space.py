"""The values that a search may try, written as `KEY=LOW:HIGH`, `KEY=LOW:HIGH:log` or `KEY=A,B,C`."""

import dataclasses
import typing
from collections.abc import Mapping, Sequence
from typing import Any

from jeeg import schema
from jeeg.config import Config, flatten, override
from jeeg.config.settings import SECTIONS
from jeeg.errors import ConfigError
from jeeg.learners import registry
from jeeg.learners.configs import resolve
from jeeg.schema import split_values, value_text

# Keys that cannot be searched, because every candidate must be scored on the same trials.
_FIXED_PREFIXES = (
    *("seeds", "split.", "compute.", "search."),
    *("data.source", "data.subjects", "data.sessions", "data.events"),
)
_DEFAULT_NETWORK_SPACE = {
    "train.learning_rate": "1e-4:1e-2:log",
    "train.weight_decay": "1e-5:1e-1:log",
    "model.dropout": "0.1:0.7",
}
_DEFAULT_FACTOR = 3  # a pipeline's numbers are searched from a third of their value to three times it


@dataclasses.dataclass(frozen=True)
class Range:
    """The values of one key: some `choices`, written as in a flag, or else the numbers from `low` to `high`.

    Attributes:
        log: Whether the numbers are spread evenly on a logarithmic scale.
        integer: Whether they are whole numbers.
        text: The range as the user wrote it.
    """

    choices: tuple[str, ...] = ()
    low: float = 0.0
    high: float = 0.0
    log: bool = False
    integer: bool = False
    text: str = ""

    def quantile(self, fraction: float) -> Any:
        """Return the value at a fraction of the range, from 0 to below 1. A float gets three digits."""
        if self.choices:
            return self.choices[int(fraction * len(self.choices))]
        low = self.low
        high = self.high + 1 if self.integer else self.high  # integers are rounded down
        value = low * (high / low) ** fraction if self.log else low + (high - low) * fraction
        return int(value) if self.integer else float(f"{value:.3g}")


# The range of each searched config key.
SearchSpace = Mapping[str, Range]


def parse_space(words: Sequence[str], config: Config, option: str) -> SearchSpace:
    """Read a search space, and check each choice and each end of a range against the config's rules.

    Args:
        words: A `KEY=RANGE` for each key. Without any, a network gets its learning rate, weight decay and
            dropout searched.
        config: The config that the values will override.
        option: Where the words came from, for messages: "--search" or "search.space".

    Returns:
        The range of each key.
    """
    texts = _split_words(words, config, option) if words else _default_texts(config, option)
    return {key: _parse_range(key, text, config, option) for key, text in texts.items()}


def space_around_values(config: Config) -> SearchSpace:
    """Return a logarithmic range around each positive number among a config's `model.*` keys."""
    space = {}
    for name, value in config.fields.items():
        if type(value) not in (int, float) or value <= 0:
            continue
        key = f"model.{name}"
        integer = _is_integer_key(config, key)
        low, high = value / _DEFAULT_FACTOR, value * _DEFAULT_FACTOR
        if integer:
            low = max(low, 1)
        if value < 1:  # probably a fraction, which must stay below 1
            high = min(high, (1 + value) / 2)
        space[key] = Range(low=low, high=high, log=True, integer=integer)
    return space


def with_values(config: Config, values: Mapping[str, Any]) -> Config:
    """Return the checked config of one point of a search space."""
    return resolve(override(config, values))


def _default_texts(config: Config, option: str) -> dict[str, str]:
    if not registry.entry(config.model).is_network:
        keys = ", ".join(f"model.{key}" for key in config.fields) or "data.band"
        raise ConfigError(f"Say what to search, as {option} KEY=LOW:HIGH. {config.model} has: {keys}.")
    values = flatten(config)
    return {key: text for key, text in _DEFAULT_NETWORK_SPACE.items() if isinstance(values.get(key), float)}


def _split_words(words: Sequence[str], config: Config, option: str) -> dict[str, str]:
    """Return the text of each key's range, and refuse keys that cannot be searched."""
    texts = {}
    for word in words:
        key, _, text = (part.strip() for part in word.partition("="))
        schema.check(bool(key and text), option, word, "KEY=LOW:HIGH, KEY=LOW:HIGH:log or KEY=A,B,C")
        if key.startswith(_FIXED_PREFIXES):
            raise ConfigError(f"{key} cannot be searched: candidates must be scored on the same trials.")
        if key in ("train.threshold", "train.context"):
            raise ConfigError(f"{key} cannot be searched: it is chosen after the search, for the winner.")
        is_for_networks = key.startswith(("train.", "augment.")) and key != "train.class_weights"
        if is_for_networks and not registry.entry(config.model).is_network:
            raise ConfigError(f"{key} has no effect on {config.model}, which is not a network.")
        texts[key] = text
    return texts


def _parse_range(key: str, text: str, config: Config, option: str) -> Range:
    name = f"{option} {key}"
    parts = text.split(":")
    if len(parts) == 1:
        spelt = [value_text(_checked_value(config, key, choice)) for choice in split_values(text)]
        choices = tuple(dict.fromkeys(spelt))
        schema.check(len(choices) > 1, name, text, "two choices or more, or LOW:HIGH")
        return Range(choices=choices, text=text)

    log = parts[2:] == ["log"]
    schema.check(len(parts) == 2 or log, name, text, "LOW:HIGH or LOW:HIGH:log")
    low, high = (schema.convert(end, float, f"Each end of {key}") for end in parts[:2])
    schema.check(low < high and (low > 0 or not log), name, text, "rising, and above 0 for log")
    for end in (low, high):
        _checked_value(config, key, end)
    return Range(low=low, high=high, log=log, integer=_is_integer_key(config, key), text=text)


def _checked_value(config: Config, key: str, value: Any) -> Any:
    """Return a value converted to the type of its key, or raise if the config does not allow it."""
    return flatten(with_values(config, {key: value}))[key]


def _is_integer_key(config: Config, key: str) -> bool:
    section, _, name = key.partition(".")
    if section == "model":
        annotation = registry.entry(config.model).fields[name].annotation
    else:
        annotation = schema.fields_of(SECTIONS[section])[name].annotation
    types = typing.get_args(annotation) or (annotation,)
    return int in types and float not in types
