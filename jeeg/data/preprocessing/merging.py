"""Join the trials of several files or sources."""

import math
from typing import Any, cast

import numpy as np

from jeeg import windows
from jeeg.data import buffers, electrodes
from jeeg.data.preprocessing import channels
from jeeg.data.recording import Reading
from jeeg.errors import DataError
from jeeg.trials import Trials, class_indices, default_ch_names, listed, natural_order
from jeeg.windows import TrialArray, Windows


class RatesDifferError(DataError):
    """Recordings cannot be joined until they are resampled. `lowest` is the lowest of their rates."""

    def __init__(self, message: str, lowest: float = 0.0) -> None:
        super().__init__(message)
        self.lowest = lowest


def merge_sources(parts: list[Trials], reading: Reading) -> Trials:
    """Join several sources, and keep their subjects distinct. `parts` is emptied, to save memory."""
    if len(parts) == 1:
        return parts.pop()
    if reading.purpose.discovers_classes:
        _check_same_classes(parts)
    parts[:] = [part.replace(dataset=np.where(part.dataset == "", part.name, part.dataset)) for part in parts]
    subjects = [subject for part in parts for subject in part.subjects]
    if len(set(subjects)) < len(subjects):
        reading.note("The sources number their subjects alike, so each subject is named SOURCE-SUBJECT.")
        parts[:] = map(_with_source_in_subjects, parts)
    if len({part.test_sessions for part in parts}) > 1:
        reading.note("The sources differ in their official test sessions, so none is used.")
        parts[:] = [part.replace(test_sessions=()) for part in parts]
    return concatenate(parts, reading)


def _with_source_in_subjects(part: Trials) -> Trials:
    # A single recording is no dataset with people of its own: the next may well be of the same person.
    is_one_recording = len(part.subjects) == 1 and len(set(part.recording)) == 1 and not part.simulated
    guessed = part.subjects if is_one_recording else part.guessed_subjects
    return part.replace(
        subject=np.char.add(f"{part.name}-", part.subject),
        guessed_subjects=[f"{part.name}-{subject}" for subject in guessed],
    )


def concatenate(parts: list[Trials], reading: Reading) -> Trials:
    """Join trials of one rate, on the channels of `data.merge`. `parts` is emptied, to save memory."""
    if len(parts) == 1:
        return parts.pop()
    _check_compatible(parts, reading)
    ch_names = _merged_channels(parts, reading)
    n_samples = _common_length(parts, reading)
    classes = natural_order(name for part in parts for name in part.classes)
    attributes: dict[str, Any] = {
        "y": np.concatenate([class_indices(part, classes) for part in parts]),
        "subject": np.concatenate([part.subject for part in parts]),
        "session": np.concatenate([part.session for part in parts]),
        "recording": _recording_names(parts),
        "onset": np.concatenate([part.onset for part in parts]),
        "event": np.concatenate([part.event for part in parts]),
        "dataset": np.concatenate([part.dataset for part in parts]),
        "whole": _renumbered_parents(parts),
        "target": np.concatenate([part.target for part in parts]),
        "sfreq": parts[0].sfreq,
        "name": parts[0].name,
        "tmin": parts[0].tmin,
        "test_sessions": natural_order(session for part in parts for session in part.test_sessions),
        "guessed_subjects": natural_order(subject for part in parts for subject in part.guessed_subjects),
        "simulated": any(part.simulated for part in parts),
        "aligned": any(part.aligned for part in parts),
    }
    X = _concatenate_signals(parts, ch_names, n_samples, reading)
    return Trials(X, classes=classes, ch_names=ch_names, **attributes)


def length_tolerance(n_samples: int, reading: Reading) -> int:
    """Return by how many samples trials may differ: 1 for rounding, or a quarter if they are ragged."""
    return n_samples // 4 if reading.ragged else 1


def _concatenate_signals(
    parts: list[Trials], ch_names: list[str], n_samples: int, reading: Reading
) -> TrialArray:
    if all(isinstance(part.X, Windows) for part in parts):
        signals = [
            channels.reorder_and_interpolate(part.X, part.ch_names, ch_names, reading) for part in parts
        ]
        parts.clear()
        return windows.concatenate(cast(list[Windows], signals))
    n_trials = sum(map(len, parts))
    shape = (n_trials, len(ch_names), n_samples)
    reading.check_size(np.float32().itemsize * math.prod(shape), "The trials")
    X = buffers.empty(shape)
    start = 0
    while parts:
        part = parts.pop(0)
        destination = X[start : start + len(part)]
        for block in buffers.blocks(part.X):
            cropped = part.X[block, :, :n_samples]
            destination[block] = channels.reorder_and_interpolate(cropped, part.ch_names, ch_names, reading)
        start += len(part)
    return X


def _renumbered_parents(parts: list[Trials]) -> np.ndarray:
    """Join the parts' `whole`, shifted so that no two parts share a number."""
    shifted = []
    shift = 0
    for part in parts:
        shifted.append(np.where(part.whole < 0, -1, part.whole + shift))
        shift += part.whole.max() + 1
    return np.concatenate(shifted)


def _recording_names(parts: list[Trials]) -> np.ndarray:
    """Join the parts' `recording`, as PART/RECORDING if a name occurs in two parts."""
    names = [name for part in parts for name in set(part.recording.tolist()) if name]
    if len(set(names)) == len(names):
        return np.concatenate([part.recording for part in parts])
    return np.concatenate(
        [np.where(part.recording == "", "", np.char.add(f"{part.name}/", part.recording)) for part in parts]
    )


def _classes_differ_error(a: Trials, b: Trials) -> DataError:
    return DataError(
        f"The classes differ: {a.name} has {listed(a.classes)}, and {b.name} has {listed(b.classes)}. Map "
        "them to the same classes, or choose the shared ones, with data.events."
    )


def _check_same_classes(parts: list[Trials]) -> None:
    for part in parts[1:]:
        if part.classes != parts[0].classes:
            raise _classes_differ_error(parts[0], part)


def _check_compatible(parts: list[Trials], reading: Reading) -> None:
    first = parts[0]
    for part in parts[1:]:
        if not np.isclose(part.sfreq, first.sfreq, rtol=1e-6):
            lowest = min(other.sfreq for other in parts)
            raise RatesDifferError(
                f"{part.name} is sampled at {part.sfreq:g} Hz, but {first.name} at {first.sfreq:g} Hz. Set "
                f"data.resample, as in data.resample={lowest:g}.",
                lowest,
            )
        if abs(part.tmin - first.tmin) > 1 / first.sfreq:
            raise DataError(
                f"Trials start at {part.tmin:g} s in {part.name}, but at {first.tmin:g} s in {first.name}. "
                "Set data.window to a span that both cover."
            )
        # Files of one class each are common. Files with several, but none in common, are of different tasks.
        both_have_several = len(part.classes) > 1 and len(first.classes) > 1
        different_tasks = both_have_several and set(part.classes).isdisjoint(first.classes)
        if different_tasks and reading.purpose.discovers_classes and not reading.settings.events:
            raise _classes_differ_error(first, part)


def _merged_channels(parts: list[Trials], reading: Reading) -> list[str]:
    """Return the channels that all parts have, or with `data.merge=interpolate` those that any has."""
    layouts = {part.ch_names: part.name for part in parts}
    unnamed = [name for ch_names, name in layouts.items() if ch_names == default_ch_names(len(ch_names))]
    if unnamed and len(layouts) > 1:
        raise DataError(
            f"{unnamed[0]} has no channel names, so its channels cannot be matched with those of the other "
            "files. Name them with data.ch_names."
        )
    name_of_key: dict[str, str] = {}  # each electrode as the first part with it spells it
    for ch_names in layouts:
        name_of_key |= {
            electrodes.key(name): name for name in ch_names if electrodes.key(name) not in name_of_key
        }
    if reading.settings.merge == "interpolate":
        return list(name_of_key.values())
    shared = set.intersection(*(set(map(electrodes.key, ch_names)) for ch_names in layouts))
    if not shared:
        raise DataError(
            f"No channel is in all of {listed(layouts.values(), limit=5)}. Set data.merge=interpolate, or "
            "give them matching names with data.ch_names."
        )
    dropped = [name for key, name in name_of_key.items() if key not in shared]
    if dropped:
        reading.warn(
            f"Only the {len(shared)} channels that every file has are kept. Left out: {listed(dropped)}."
        )
    return [name for key, name in name_of_key.items() if key in shared]


def _common_length(parts: list[Trials], reading: Reading) -> int:
    part_of_length = {part.X.shape[-1]: part.name for part in parts}
    shortest, longest = min(part_of_length), max(part_of_length)
    if longest - shortest > length_tolerance(longest, reading):
        raise DataError(
            f"Trials have {shortest} samples in {part_of_length[shortest]}, but {longest} in "
            f"{part_of_length[longest]}. Set data.window to a span that both cover."
        )
    if longest > shortest:
        reading.note(f"Trials of up to {longest} samples were cropped to {shortest}.")
    return shortest
