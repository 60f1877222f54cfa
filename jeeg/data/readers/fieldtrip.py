"""FieldTrip's raw data: a struct with a cell of trials, their time axes and the channels' labels."""

from typing import Any

import numpy as np

from jeeg.data import triggers
from jeeg.data.device_layouts import FIELDTRIP
from jeeg.data.readers.named_values import take_values
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import as_text


def find(variables: dict[str, Any], origin: str, reading: Reading) -> str | None:
    """Return what the names of the struct's fields start with, if the file has one."""
    starts = [name.removesuffix("trial") for name in variables if name.rpartition(".")[2] == "trial"]
    starts = [
        start
        for start in starts
        if "cfg." not in start
        and np.asarray(variables.get(f"{start}label", 0)).dtype.kind in "US"
        and (f"{start}time" in variables or f"{start}fsample" in variables)
    ]
    if named := (reading.settings.variables or {}).get("X"):
        starts = [
            start
            for start in starts
            if named.casefold() in (start[:-1].casefold(), f"{start}trial".casefold())
        ]
    if len(starts) > 1:
        raise DataError(
            f"{origin} holds several FieldTrip structs: {', '.join(start[:-1] for start in starts)}. "
            f"Choose one with data.variables=X={starts[0][:-1]}, or join them with ft_appenddata."
        )
    return starts[0] if starts else None


def read(variables: dict[str, Any], start: str, origin: str, reading: Reading) -> Recording:
    """Return the struct's trials, or its continuous signal if it has one long trial."""
    field: dict[str, Any] = {role: variables.get(start + name) for role, name in FIELDTRIP.items()}
    names = [name.strip() for name in as_text(field["ch_names"]).tolist()]
    held: Any = field["X"]
    several = isinstance(held, list) or np.ndim(held) == 3 or (len(names) == 1 and np.ndim(held) == 2)
    trials = [np.atleast_2d(trial) for trial in (held if several else [held])]
    if odd := [trial.shape for trial in trials if len(trial) != len(names)]:
        raise DataError(f"{origin} has {len(names)} channel labels, but a trial of the shape {odd[0]}.")
    axes: Any = field["time"]
    if axes is not None:
        axes = [np.ravel(axis) for axis in axes] if np.ndim(axes[0]) else [np.ravel(axes)] * len(trials)
    sfreq = field["sfreq"] if field["sfreq"] is not None else round(1 / np.diff(axes[0]).mean(), 6)
    sfreq = float(np.ravel(sfreq)[0])
    if len(trials) == 1 and field["y"] is None:
        recording = Recording(origin, trials[0], sfreq, names)
        _add_events(recording, variables, start)
        triggers.sort_channels(recording, reading)
        return recording

    settings, lengths = reading.settings, np.array([trial.shape[1] for trial in trials])
    if settings.windows and not settings.window and np.ptp(lengths):
        labels = _labels(variables, field["y"], len(trials), origin, reading)
        recording = Recording(origin, np.concatenate(trials, axis=1), sfreq, names)
        triggers.sort_channels(recording, reading, events=False)
        recording.set_trials(
            np.cumsum(lengths) - lengths, as_text([""] * len(trials) if labels is None else labels)
        )
        _add_target(recording, field["y"], reading)
        return recording

    firsts = np.array([round(axis[0] * sfreq) for axis in axes] if axes else [0] * len(trials))
    lasts = firsts + [trial.shape[1] for trial in trials]
    first, last = int(firsts.max()), int(lasts.min())
    if first >= last:
        raise DataError(f"The trials of {origin} have no time in common. Align them with ft_redefinetrial.")
    if firsts.min() < first or lasts.max() > last:
        reading.warn(
            f"The trials were cropped to the time that all cover, {first / sfreq:g} to {last / sfreq:g} s."
        )
    signals = np.stack(
        [trial[:, first - own : last - own] for trial, own in zip(trials, firsts, strict=True)]
    )
    recording = Recording(origin, signals, sfreq, names, tmin=first / sfreq)
    if (labels := _labels(variables, field["y"], len(trials), origin, reading)) is not None:
        recording.events = as_text(labels)
    if np.size(field["samples"]) == 2 * len(trials):
        recording.times = (np.reshape(np.array(field["samples"], float), (-1, 2))[:, 0] - 1 - firsts) / sfreq
    triggers.sort_channels(recording, reading)
    _add_target(recording, field["y"], reading)
    return recording


def _add_target(recording: Recording, info: Any, reading: Reading) -> None:
    """`data.target=2` is the second column of trialinfo."""
    name, count = reading.settings.target or "", len(recording.events)
    if name.isdecimal() and info is not None and not np.size(info) % count:
        for number, column in enumerate(np.reshape(info, (count, -1)).T, 1):
            take_values(recording, str(number), column, reading.settings)


def _labels(variables: dict[str, Any], info: Any, count: int, origin: str, reading: Reading) -> Any:
    if reading.settings.target and not reading.settings.events:
        return None
    named = (reading.settings.variables or {}).get("y")
    info = variables.get(named, info) if named else info
    if np.size(info) % count or np.asarray(info).dtype.kind not in "biufUS":
        if not reading.needs_labels:
            return None
        raise DataError(
            f"{origin} has no trialinfo with a number for each trial. Save one (not as a table), or name the "
            "variable of labels with data.variables=y=NAME."
        )
    columns = np.reshape(info, (count, -1)).T
    if len(columns) == 1:
        return columns[0]
    if (marker := reading.settings.marker) and marker.isdecimal() and 1 <= int(marker) <= len(columns):
        return columns[int(marker) - 1]
    # Trial numbers and reaction times are no classes.
    fits = [i for i, column in enumerate(columns) if 1 < len(np.unique(column)) <= max(2, count // 2)] or [0]
    at, labels = np.arange(count), as_text(columns[fits[0]])
    if marker or not all(triggers.alike((at, labels), (at, as_text(columns[i]))) for i in fits):
        raise DataError(
            f"The classes of {origin} could be in column {' or '.join(str(i + 1) for i in fits)} of "
            f"trialinfo. Choose with data.marker, as in data.marker={fits[0] + 1}."
        )
    reading.guess(
        "marker", f"Labels come from column {fits[0] + 1} of trialinfo. data.marker can say otherwise."
    )
    return labels


def _add_events(recording: Recording, variables: dict[str, Any], start: str) -> None:
    """Take the events that `ft_read_event` gives, saved beside the data or in its `cfg`."""
    for name in ("event", f"{start}cfg.event"):
        samples, values = variables.get(f"{name}.sample", ()), variables.get(f"{name}.value")
        if isinstance(values, list):
            info = variables.get(start + FIELDTRIP["samples"], 1)
            given = [
                (at, as_text(v)[0])
                for at, v in zip(np.ravel(samples), values, strict=True)
                if np.size(v) == 1
            ]
            recording.onsets = np.array([at for at, _ in given], int) - int(np.ravel(info)[0])
            recording.events = np.array([value for _, value in given], str)
            return
