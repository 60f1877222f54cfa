"""Which events make trials, and of which class."""

import unicodedata
from collections.abc import Iterable

import numpy as np

from jeeg.data.recording import Reading, Recording, compacted, spellings
from jeeg.errors import DataError, suggest
from jeeg.trials import listed

NO_DIGIT = ("-1", "none")
BINARY = {"-1": "none"} | {str(digit): "digit" for digit in range(10)}


def matching(wanted: str, names: Iterable[str]) -> list[str]:
    """Return the event names that a user's word stands for."""
    names = list(names)
    return [wanted] if wanted in names else [name for name in names if compacted(wanted) in spellings(name)]


def classify(recording: Recording, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the events that make trials, and their classes ('' if unknown)."""
    found, inverse, counts = np.unique(recording.events, return_inverse=True, return_counts=True)
    names = found.tolist()
    reading.events.update({name: n for name, n in zip(names, counts.tolist(), strict=True) if name})
    classes = _classes(names, recording, reading) | ({"": ""} if reading.lenient else {})
    chosen = np.flatnonzero(np.isin(found, list(classes))[inverse])
    return chosen, np.array([classes.get(name, "") for name in names], str)[inverse[chosen]]


def _classes(names: list[str], recording: Recording, reading: Reading) -> dict[str, str]:
    settings, like, usual = reading.settings, reading.like, recording.classes or {}
    classes: dict[str, str] = {}
    if settings.events:
        for wanted, target in settings.events.items():
            named = [code for code, name in usual.items() if name == wanted and code in names]
            reading.events.update({wanted: 0} if named else {})
            for name in named or matching(wanted, names):
                if name != wanted and name in settings.events:
                    continue
                if classes.get(name, target) != target and "/" in name:
                    raise DataError(
                        f"The event '{name}' of {recording.origin} fits both '{classes[name]}' and "
                        f"'{target}' in data.events. Give its whole name."
                    )
                classes[name] = target
    elif settings.task != "digits":
        if strange := set(names) - {"", *BINARY}:
            raise DataError(
                f"data.task={settings.task} is for MindBigData's codes -1 to 9, but {recording.origin} has "
                f"{listed(strange)}. Group other events with data.events, as in a=yes,b=yes,c=no."
            )
        drawn_first = settings.task == "binary_by_code" and like is None
        classes = {code: code for code in BINARY} if drawn_first else BINARY
    else:
        classes = usual or {name: name for name in names}
        if recording.continuous and not usual and like is not None and set(names) & set(like.classes):
            classes = {}
        elif recording.continuous and not usual and names and like is None and reading.needs_labels:
            reading.guess("events", "data.events is not set, so each kind of event is a class.")
    if like is None:
        return classes
    classes = {name: name for name in like.classes} | classes
    return classes if recording.continuous or classes.keys() & names else dict.fromkeys(names, "")


def warn_of_lookalikes(classes: Iterable[str], reading: Reading) -> None:
    """Point out classes such as `left` and `LEFT`, which are probably one class typed two ways."""
    first: dict[str, str] = {}
    for name in classes:
        other = first.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip(". "), name)
        if other != name:
            reading.warn(f"'{other}' and '{name}' are taken as two classes. data.events can join them.")


def check_all_found(reading: Reading, where: str) -> None:
    """Refuse a `data.events` name that no file has."""
    for wanted in reading.settings.events or ():
        if not matching(wanted, reading.events):
            hint = suggest(wanted, reading.events)
            raise DataError(
                f"The event '{wanted}' of data.events is not in {where}. Its events are: "
                f"{listed(reading.events) or 'none'}.{f' {hint}' if hint.startswith('Did') else ''}"
            )
