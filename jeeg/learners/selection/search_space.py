"""What a search may try: `KEY=LOW:HIGH`, `KEY=LOW:HIGH:log` or `KEY=A,B,C`."""

import dataclasses
import typing
from collections.abc import Mapping, Sequence
from typing import Any

from jeeg import schema
from jeeg.config import Config, flatten, override
from jeeg.config.settings import SECTIONS
from jeeg.errors import ConfigError
from jeeg.learners import registry
from jeeg.learners.factory import resolve
from jeeg.schema import split_values, value_text

# A search must score every candidate on the same validation trials.
_FIXED = (
    *("seeds", "split.", "compute.", "search."),
    *("data.source", "data.subjects", "data.sessions", "data.events"),
)
_FOR_NETWORKS = {
    "train.learning_rate": "1e-4:1e-2:log",
    "train.weight_decay": "1e-5:1e-1:log",
    "model.dropout": "0.1:0.7",
}


@dataclasses.dataclass(frozen=True)
class Range:
    """Choices, spelt as in a flag, or else the numbers from `low` to `high`."""

    choices: tuple[str, ...] = ()
    low: float = 0.0
    high: float = 0.0
    log: bool = False
    whole: bool = False

    def at(self, share: float) -> Any:
        """Return the value that lies this share of the way through, from 0 to below 1."""
        if self.choices:
            return self.choices[int(share * len(self.choices))]
        low, high = self.low, self.high + self.whole
        value = low * (high / low) ** share if self.log else low + (high - low) * share
        return int(value) if self.whole else float(f"{value:.3g}")


def read_space(words: Sequence[str], config: Config, flag: str = "--search") -> dict[str, str]:
    """Return each key's range as text. With none given, a network gets the usual ones."""
    network = registry.entry(config.model).is_network
    if not words and not network:
        keys = ", ".join(f"model.{key}" for key in config.fields) or "data.band"
        raise ConfigError(f"Say what to search, as {flag} KEY=LOW:HIGH. {config.model} has: {keys}.")
    if not words:
        present = flatten(config)
        return {key: text for key, text in _FOR_NETWORKS.items() if isinstance(present.get(key), float)}
    space = {}
    for word in words:
        key, _, text = (part.strip() for part in word.partition("="))
        schema.check(bool(key and text), flag, word, "KEY=LOW:HIGH, KEY=LOW:HIGH:log or KEY=A,B,C")
        if key.startswith(_FIXED):
            raise ConfigError(f"{key} cannot be searched: candidates must be scored on the same trials.")
        if key.startswith(("train.", "augment.")) and not network:
            raise ConfigError(f"{key} has no effect on {config.model}, which is not a network.")
        space[key] = text
    return space


def ranges(space: Mapping[str, str], config: Config, flag: str = "--search") -> dict[str, Range]:
    """Read each range, and check every choice and end against the config's rules."""
    made = {}
    for key, text in space.items():
        parts, name = text.split(":"), f"{flag} {key}"
        if len(parts) == 1:
            choices = dict.fromkeys(value_text(_typed(config, key, choice)) for choice in split_values(text))
            schema.check(len(choices) > 1, name, text, "two choices or more, or LOW:HIGH")
            made[key] = Range(tuple(choices))
            continue
        schema.check(parts[2:] in ([], ["log"]), name, text, "LOW:HIGH or LOW:HIGH:log")
        low, high = (schema.convert(end, float, f"Each end of {key}") for end in parts[:2])
        log = len(parts) == 3
        schema.check(low < high and (low > 0 or not log), name, text, "rising, and above 0 for log")
        for end in (low, high):
            _typed(config, key, end)
        made[key] = Range((), low, high, log, _is_whole(config, key))
    return made


def around(config: Config) -> dict[str, Range]:
    """Return a third to three times each of a model's numbers, as a space for when none is given."""
    spans = {}
    for name, value in config.fields.items():
        if type(value) in (int, float) and value > 0:
            whole = _is_whole(config, f"model.{name}")
            high = min(3 * value, (1 + value) / 2) if value < 1 else 3 * value  # a share stays one
            spans[f"model.{name}"] = Range((), max(value / 3, whole), high, True, whole)
    return spans


def _typed(config: Config, key: str, value: Any) -> Any:
    return flatten(resolve(override(config, {key: value})))[key]


def _is_whole(config: Config, key: str) -> bool:
    section, _, name = key.partition(".")
    fields = (
        registry.entry(config.model).fields if section == "model" else schema.fields_of(SECTIONS[section])
    )
    kinds = typing.get_args(fields[name].kind) or (fields[name].kind,)
    return int in kinds and float not in kinds
