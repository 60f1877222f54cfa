"""Which events make trials, and of which class."""

import unicodedata
from collections.abc import Iterable

import numpy as np

from jeeg.data.recording import Reading, Recording, event_aliases, normalize_event_name
from jeeg.errors import DataError, suggest
from jeeg.schema import escape_name
from jeeg.trials import listed

# MindBigData's codes are the digits 0 to 9, and -1 for a trial without a digit.
NO_DIGIT_LABELS = ("-1", "none")
DIGIT_OR_NONE = {"-1": "none"} | {str(digit): "digit" for digit in range(10)}


def matching(wanted: str, names: Iterable[str]) -> list[str]:
    """Return the event names that `wanted` selects: itself if it is one, or else those with that alias."""
    names = list(names)
    if wanted in names:
        return [wanted]
    return [name for name in names if normalize_event_name(wanted) in event_aliases(name)]


def select(recording: Recording, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the events that make trials, and their classes ('' if unknown)."""
    distinct, inverse, counts = np.unique(recording.events, return_inverse=True, return_counts=True)
    names = distinct.tolist()
    reading.event_counts.update({name: n for name, n in zip(names, counts.tolist(), strict=True) if name})
    class_of = _event_classes(names, recording, reading)
    if not reading.purpose.requires_labels:
        class_of = class_of | {"": ""}
    selected = np.flatnonzero(np.isin(distinct, list(class_of))[inverse])
    labels = np.array([class_of.get(name, "") for name in names], str)
    return selected, labels[inverse[selected]]


def _event_classes(names: list[str], recording: Recording, reading: Reading) -> dict[str, str]:
    """Map the names of the events that make trials to their classes."""
    if reading.settings.events:
        class_of = _named_classes(reading.settings.events, names, recording, reading)
    elif reading.settings.task != "digits":
        class_of = _binary_digit_classes(names, recording, reading)
    else:
        class_of = recording.classes or _default_classes(names, recording, reading)
    if reading.purpose.discovers_classes:
        return class_of
    class_of = {name: name for name in reading.purpose.model_classes} | class_of
    if not recording.continuous and class_of.keys().isdisjoint(names):
        return dict.fromkeys(names, "")  # the model knows none of the labels, so keep all, unlabelled
    return class_of


def _named_classes(
    events: dict[str, str], names: list[str], recording: Recording, reading: Reading
) -> dict[str, str]:
    """Follow `data.events`, whose keys are event names, their aliases, or the dataset's own class names."""
    dataset_classes = recording.classes or {}
    class_of: dict[str, str] = {}
    for wanted, label in events.items():
        codes = [code for code, name in dataset_classes.items() if name == wanted and code in names]
        if codes:
            reading.event_counts.update({wanted: 0})  # so that `check_all_found` finds it
        for name in codes or matching(wanted, names):
            is_mapped_by_full_name = name != wanted and name in events
            if is_mapped_by_full_name:
                continue
            if class_of.get(name, label) != label and len(event_aliases(name)) > 1:
                raise DataError(
                    f"The event '{name}' of {recording.origin} fits both '{class_of[name]}' and "
                    f"'{label}' in data.events. Give its whole name."
                )
            class_of[name] = label
    return class_of


def _binary_digit_classes(names: list[str], recording: Recording, reading: Reading) -> dict[str, str]:
    task = reading.settings.task
    if unknown := set(names) - {"", *DIGIT_OR_NONE}:
        raise DataError(
            f"data.task={task} is for MindBigData's codes -1 to 9, but {recording.origin} has "
            f"{listed(unknown)}. Group other events with data.events, as in a=yes,b=yes,c=no."
        )
    if task == "binary_by_code" and not reading.purpose.keeps_every_trial:
        # Each code stays a class until `trial_steps.group_digits`, so that subsampling balances the codes.
        return {code: code for code in DIGIT_OR_NONE}
    return DIGIT_OR_NONE


def _default_classes(names: list[str], recording: Recording, reading: Reading) -> dict[str, str]:
    """Make each event name a class, unless a continuous recording has events that the model knows."""
    if recording.continuous:
        if not set(names).isdisjoint(reading.purpose.model_classes):
            return {}
        if names and reading.needs_labels:
            reading.guess("events", "data.events is not set, so each kind of event is a class.")
    return {name: name for name in names}


def warn_of_similar_names(classes: Iterable[str], reading: Reading) -> None:
    """Warn of classes such as `left` and `LEFT`, which are probably one class typed in two ways."""
    first_spelling: dict[str, str] = {}
    for name in classes:
        normalized = unicodedata.normalize("NFKC", name).casefold().rstrip(". ")
        other = first_spelling.setdefault(normalized, name)
        if other != name:
            reading.warn(f"'{other}' and '{name}' are taken as two classes. data.events can join them.")


def check_all_found(reading: Reading, source_name: str) -> None:
    """Raise if `data.events` names an event that no file has."""
    found = reading.event_counts
    for wanted in reading.settings.events or ():
        if matching(wanted, [*found, *reading.known_events]):
            continue
        message = (
            f"The event '{wanted}' of data.events is not in {source_name}. Its events are: "
            f"{listed(found) or 'none'}."
        )
        if not found:
            raise DataError(f"{message} {reading.missing_events_hint}".rstrip())
        cut_short = [name for name in found if name.startswith(wanted) and escape_name(name) != name]
        if cut_short:
            raise DataError(
                f"{message} Type a comma or = in a name after a backslash: {escape_name(cut_short[0])}"
            )
        hint = suggest(wanted, found)
        raise DataError(f"{message} {hint}" if hint.startswith("Did") else message)
