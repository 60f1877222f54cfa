"""Read FieldTrip's raw data: a struct with a cell array of trials, their time axes and the channel labels.

`variables` are flattened, so the struct's fields are `PREFIXtrial`, `PREFIXlabel` and so on. The prefix is
such as `data.`, or empty if the fields were saved as variables of their own.
"""

from typing import Any

import numpy as np

from jeeg.data import event_rules, triggers
from jeeg.data.readers import channel_roles, named_values
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import as_text


def find_struct(variables: dict[str, Any], origin: str, reading: Reading) -> str | None:
    """Return the prefix of the file's FieldTrip struct, or None if it has none."""
    prefixes = [name.removesuffix("trial") for name in variables if name.rpartition(".")[2] == "trial"]
    prefixes = [prefix for prefix in prefixes if _is_raw_struct(variables, prefix)]
    if wanted := (reading.settings.variables or {}).get("X"):
        prefixes = [
            prefix
            for prefix in prefixes
            if wanted.casefold() in (prefix.removesuffix(".").casefold(), f"{prefix}trial".casefold())
        ]
    if len(prefixes) > 1:
        names = [prefix.removesuffix(".") for prefix in prefixes]
        raise DataError(
            f"{origin} holds several FieldTrip structs: {', '.join(names)}. "
            f"Choose one with data.variables=X={names[0]}, or join them with ft_appenddata."
        )
    return prefixes[0] if prefixes else None


def _is_raw_struct(variables: dict[str, Any], prefix: str) -> bool:
    if "cfg." in prefix:  # FieldTrip's record of earlier steps
        return False
    has_channel_labels = np.asarray(variables.get(f"{prefix}label", 0)).dtype.kind in "US"
    return has_channel_labels and (f"{prefix}time" in variables or f"{prefix}fsample" in variables)


def to_recording(variables: dict[str, Any], prefix: str, origin: str, reading: Reading) -> Recording:
    """Return the struct's trials, or a continuous recording if it has one trial and no `trialinfo`."""
    ch_names = [name.strip() for name in as_text(variables[f"{prefix}label"]).tolist()]
    trials = _trials(variables[f"{prefix}trial"], len(ch_names), origin)
    times = _time_axes(variables.get(f"{prefix}time"), len(trials))
    fsample = variables.get(f"{prefix}fsample")
    if fsample is None:
        fsample = round(1 / np.diff(times[0]).mean(), 6)
    sfreq = float(np.ravel(fsample)[0])
    trialinfo = variables.get(f"{prefix}trialinfo")

    if len(trials) == 1 and trialinfo is None:
        recording = Recording(origin, trials[0], sfreq, ch_names)
        _add_events(recording, variables, prefix)
        channel_roles.assign_roles(recording, reading)
        return recording

    lengths = np.array([trial.shape[1] for trial in trials])
    windows_slide = reading.settings.windows and not reading.settings.window
    if windows_slide and lengths.min() < lengths.max():  # no need to crop: lay the trials end to end
        labels = _labels(variables, trialinfo, len(trials), origin, reading)
        recording = Recording(origin, np.concatenate(trials, axis=1), sfreq, ch_names)
        channel_roles.assign_roles(recording, reading, add_events=False)
        starts = np.cumsum(lengths) - lengths
        recording.set_trials(starts, np.full(len(trials), "") if labels is None else labels)
    else:
        # Each trial's first sample, counted from its event.
        offsets = np.array([round(axis[0] * sfreq) for axis in times] if times else [0] * len(trials))
        signals = _crop_to_common_span(trials, offsets, sfreq, origin, reading)
        recording = Recording(origin, signals, sfreq, ch_names, tmin=int(offsets.max()) / sfreq)
        labels = _labels(variables, trialinfo, len(trials), origin, reading)
        if labels is not None:
            recording.events = labels
        sampleinfo: Any = variables.get(f"{prefix}sampleinfo")
        if np.size(sampleinfo) == 2 * len(trials):
            first_samples = np.array(sampleinfo, float).reshape(-1, 2)[:, 0] - 1  # MATLAB counts from 1
            recording.times = (first_samples - offsets) / sfreq
        channel_roles.assign_roles(recording, reading)
    _add_target(recording, trialinfo, reading)
    return recording


def _trials(field: Any, n_channels: int, origin: str) -> list[np.ndarray]:
    """Return a (channel, sample) array for each trial. Loading squeezes, and may stack, the cell array."""
    has_trial_axis = (
        isinstance(field, list) or np.ndim(field) == 3 or (n_channels == 1 and np.ndim(field) == 2)
    )
    trials = [np.atleast_2d(trial) for trial in (field if has_trial_axis else [field])]
    for trial in trials:
        if len(trial) != n_channels:
            raise DataError(
                f"{origin} has {n_channels} channel labels, but a trial of the shape {trial.shape}."
            )
    return trials


def _time_axes(field: Any, n_trials: int) -> list[np.ndarray]:
    if field is None:
        return []
    is_one_axis = np.ndim(field[0]) == 0
    return [np.ravel(field)] * n_trials if is_one_axis else [np.ravel(axis) for axis in field]


def _crop_to_common_span(
    trials: list[np.ndarray], offsets: np.ndarray, sfreq: float, origin: str, reading: Reading
) -> np.ndarray:
    """Return (trial, channel, sample) signals for the time around the event that every trial covers."""
    ends = offsets + np.array([trial.shape[1] for trial in trials])
    start = int(offsets.max())
    stop = int(ends.min())
    if start >= stop:
        raise DataError(f"The trials of {origin} have no time in common. Align them with ft_redefinetrial.")
    if offsets.min() < start or ends.max() > stop:
        reading.warn(
            f"The trials were cropped to their common time span, {start / sfreq:g} to {stop / sfreq:g} s."
        )
    return np.stack(
        [trial[:, start - offset : stop - offset] for trial, offset in zip(trials, offsets, strict=True)]
    )


def _add_target(recording: Recording, trialinfo: Any, reading: Reading) -> None:
    """Take the target from `trialinfo`: `data.target=2` is its second column."""
    n_trials = len(recording.events)
    names_a_column = (reading.settings.target or "").isdecimal()
    if names_a_column and trialinfo is not None and np.size(trialinfo) % n_trials == 0:
        for number, column in enumerate(np.reshape(trialinfo, (n_trials, -1)).T, 1):
            named_values.attach_if_named(recording, str(number), column, reading.settings)


def _labels(
    variables: dict[str, Any], trialinfo: Any, n_trials: int, origin: str, reading: Reading
) -> np.ndarray | None:
    """Return each trial's label as text, from `trialinfo` or from the variable that the user names."""
    settings = reading.settings
    if settings.target and not settings.events:
        return None
    if name := (settings.variables or {}).get("y"):
        trialinfo = variables.get(name, trialinfo)
    if np.size(trialinfo) % n_trials != 0 or np.asarray(trialinfo).dtype.kind not in "biufUS":
        if not reading.needs_labels:
            return None
        raise DataError(
            f"{origin} has no trialinfo with a number for each trial. Save one (not as a table), or name the "
            "variable of labels with data.variables=y=NAME."
        )
    columns = np.reshape(trialinfo, (n_trials, -1)).T
    return as_text(columns[_label_column(columns, origin, reading)])


def _label_column(columns: np.ndarray, origin: str, reading: Reading) -> int:
    """Return the index of the column that holds the classes, among (column, trial) values."""
    n_columns, n_trials = columns.shape
    marker = reading.settings.marker
    if marker and marker.isdecimal() and 1 <= int(marker) <= n_columns:
        return int(marker) - 1
    if n_columns == 1:
        if marker and marker.casefold() != "trialinfo" and not reading.has_events_beside:
            event_rules.report_missing_marker(f"{origin}, whose trialinfo has one column,", [], reading)
        return 0
    # Trial numbers and reaction times have too many values to be classes.
    max_classes = max(2, n_trials // 2)
    candidates = [i for i, column in enumerate(columns) if 1 < len(np.unique(column)) <= max_classes] or [0]
    first, *others = (triggers.Events(np.arange(n_trials), as_text(columns[i])) for i in candidates)
    if marker or not all(triggers.is_redundant(other, given=first) for other in others):
        raise DataError(
            f"The classes of {origin} could be in column {' or '.join(str(i + 1) for i in candidates)} of "
            f"trialinfo. Choose with data.marker, as in data.marker={candidates[0] + 1}."
        )
    reading.guess(
        "marker", f"Labels come from column {candidates[0] + 1} of trialinfo. Override with data.marker."
    )
    return candidates[0]


def _add_events(recording: Recording, variables: dict[str, Any], prefix: str) -> None:
    """Take the events that `ft_read_event` gives, saved beside the data or in its `cfg`."""
    for struct in ("event", f"{prefix}cfg.event"):
        values = variables.get(f"{struct}.value")
        if not isinstance(values, list):
            continue
        samples = np.ravel(variables.get(f"{struct}.sample", ()))
        events = [
            (sample, value) for sample, value in zip(samples, values, strict=True) if np.size(value) == 1
        ]
        first_sample = int(np.ravel(variables.get(f"{prefix}sampleinfo", 1))[0])
        recording.onsets = np.array([sample for sample, _ in events], int) - first_sample
        recording.events = np.array([as_text(value)[0] for _, value in events], str)
        return
