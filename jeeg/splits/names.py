"""Find the subjects and sessions that a `split.*` key names."""

from collections.abc import Sequence

from jeeg.errors import ConfigError, suggest


def expand_subjects(wanted: Sequence[str], subjects: Sequence[str]) -> list[str]:
    """Replace the words `first` and `others` by the subjects that they stand for.

    They let one config serve datasets that count their subjects from 0 and from 1.
    """
    shorthands = {"first": subjects[:1], "others": subjects[1:]}
    expanded: list[str] = []
    for name in wanted:
        if name not in subjects and shorthands.get(name):
            expanded += shorthands[name]
        else:
            expanded.append(name)
    return expanded


def match_names(wanted: Sequence[str], present: Sequence[str], key: str, noun: str) -> list[str]:
    """Look each name up as it is spelt, or else by its number: `4` finds `04` and `S004`."""
    found = []
    for name in wanted:
        matches = [name] if name in present else [other for other in present if _has_number(other, name)]
        if len(matches) != 1:
            raise ConfigError(
                f"{key} names the {noun} '{name}', which the data lack. {suggest(name, present)}"
            )
        found += matches
    return found


def _has_number(name: str, number: str) -> bool:
    digits = "".join(filter(str.isdecimal, name))
    return bool(digits) and number.isdecimal() and int(digits) == int(number)
