"""Join the trials of several files or sources."""

from typing import Any

import numpy as np

from jeeg import windows
from jeeg.data import buffers, electrodes
from jeeg.data.preprocessing import channels
from jeeg.data.recording import Reading, numbered
from jeeg.errors import DataError
from jeeg.trials import Trials, listed, natural_order


class RatesDifferError(DataError):
    """Recordings that cannot be joined until they are resampled, as to the `lowest` of their rates."""

    def __init__(self, message: str, lowest: float = 0.0) -> None:
        super().__init__(message)
        self.lowest = lowest


def merge_sources(parts: list[Trials], reading: Reading) -> Trials:
    """Join whole sources, which must have the same classes. Their subjects stay distinct."""
    first = parts[0]
    if len(parts) > 1:
        parts[:] = [
            part.replace(dataset=np.where(part.dataset == "", part.name, part.dataset)) for part in parts
        ]
    for part in parts[1:]:
        if part.classes != first.classes and reading.like is None:
            raise _different_classes(first, part)
    subjects = [subject for part in parts for subject in part.subjects]
    if len(set(subjects)) < len(subjects):
        reading.say("The sources number their subjects alike, so each subject is named SOURCE-SUBJECT.")
        parts[:] = [part.replace(subject=np.char.add(f"{part.name}-", part.subject)) for part in parts]
    if len({part.test_sessions for part in parts}) > 1:
        reading.say("The sources differ in their official test sessions, so none is used.")
        parts[:] = [part.replace(test_sessions=()) for part in parts]
    del first
    return concatenate(parts, reading)


def _different_classes(a: Trials, b: Trials) -> DataError:
    return DataError(
        f"The classes differ: {a.name} has {listed(a.classes)}, and {b.name} has {listed(b.classes)}. Map "
        "them to the same classes, or choose the shared ones, with data.events."
    )


def concatenate(parts: list[Trials], reading: Reading) -> Trials:
    """Join trials of one rate on shared channels. `parts` is emptied on the way, to save memory."""
    if len(parts) == 1:
        return parts.pop()
    _check_alike(parts, reading)
    names, length = _channels(parts, reading), _length(parts, reading)
    classes = natural_order(name for part in parts for name in part.classes)
    index = {name: i for i, name in enumerate(classes)}
    y = np.concatenate([np.array([*map(index.get, part.classes), -1])[part.y] for part in parts])
    if all(isinstance(part.X, windows.Windows) for part in parts):
        X: Any = windows.joined([channels.arranged(part.X, part.ch_names, names, reading) for part in parts])
    else:
        reading.allow(4 * len(y) * len(names) * length, "The trials")
        X = buffers.empty((len(y), len(names), length))
    before = np.cumsum([0, *(part.whole.max() + 1 for part in parts)])
    joined = parts[0].replace(
        X=X,
        y=y,
        classes=classes,
        ch_names=names,
        **{
            key: np.concatenate([getattr(part, key) for part in parts])
            for key in ("subject", "session", "onset", "dataset", "target")
        },
        whole=np.concatenate(
            [np.where(part.whole < 0, -1, part.whole + n) for part, n in zip(parts, before, strict=False)]
        ),
        recording=_recordings(parts),
        test_sessions=natural_order(session for part in parts for session in part.test_sessions),
        simulated=any(part.simulated for part in parts),
        aligned=any(part.aligned for part in parts),
    )
    start = 0
    while parts and not isinstance(X, windows.Windows):
        part = parts.pop(0)
        place = joined.X[start : start + len(part)]
        for block in buffers.blocks(part.X):
            place[block] = channels.arranged(part.X[block, :, :length], part.ch_names, names, reading)
        start += len(part)
    return joined


def _recordings(parts: list[Trials]) -> np.ndarray:
    """Join the parts' names of recordings, with the part's own name before them if any is in two parts."""
    names = [name for part in parts for name in set(part.recording.tolist()) if name]
    if len(set(names)) == len(names):
        return np.concatenate([part.recording for part in parts])
    return np.concatenate(
        [np.where(part.recording == "", "", np.char.add(f"{part.name}/", part.recording)) for part in parts]
    )


def _check_alike(parts: list[Trials], reading: Reading) -> None:
    first = parts[0]
    for part in parts[1:]:
        if not np.isclose(part.sfreq, first.sfreq, rtol=1e-6):
            lowest = min(each.sfreq for each in parts)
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
        unrelated = min(len(part.classes), len(first.classes)) > 1 and not {*part.classes} & {*first.classes}
        if unrelated and reading.like is None and not reading.settings.events:
            raise _different_classes(first, part)


def _channels(parts: list[Trials], reading: Reading) -> list[str]:
    layouts = {part.ch_names: part.name for part in parts}
    if len(layouts) > 1 and (
        unnamed := [name for names, name in layouts.items() if names == numbered(len(names))]
    ):
        raise DataError(
            f"{unnamed[0]} has no channel names, so its channels cannot be matched with those of the other "
            "files. Name them with data.ch_names."
        )
    every: dict[str, str] = {}
    for names in layouts:
        every |= {electrodes.key(name): name for name in names if electrodes.key(name) not in every}
    if reading.settings.merge == "interpolate":
        return list(every.values())
    shared = set.intersection(*({*map(electrodes.key, names)} for names in layouts))
    if not shared:
        raise DataError(
            f"No channel is in all of {listed(layouts.values(), 5)}. Set data.merge=interpolate, or give "
            "them matching names with data.ch_names."
        )
    if dropped := [name for key, name in every.items() if key not in shared]:
        reading.warn(
            f"Only the {len(shared)} channels that every file has are kept. Left out: {listed(dropped)}."
        )
    return [name for key, name in every.items() if key in shared]


def _length(parts: list[Trials], reading: Reading) -> int:
    lengths = {part.X.shape[-1]: part.name for part in parts}
    short, long = min(lengths), max(lengths)
    if long - short > (long // 4 if reading.ragged else 1):
        raise DataError(
            f"Trials have {short} samples in {lengths[short]}, but {long} in {lengths[long]}. Set "
            "data.window to a span that both cover."
        )
    if long > short:
        reading.say(f"Trials of up to {long} samples were cropped to {short}.")
    return short
