"""Read a table with a row for each trial, whose columns number the samples: `X1` to `X178`, and `y`."""

import dataclasses
import re

import numpy as np

from jeeg.data import channel_types, electrodes
from jeeg.data.readers import named_values
from jeeg.data.readers.delimited import Table
from jeeg.data.recording import Reading, Recording, default_ch_names
from jeeg.errors import DataError

_MIN_SAMPLES = 20  # fewer numbered columns are channels, unless `data.axes` says otherwise
_MIN_CHANGE_RATE = 0.25  # a label that changes at more of the rows does not label samples
# Along time, neighbouring values of EEG correlate above the first figure; across trials, below the second.
_MIN_CORRELATION_IN_TIME = 0.5
_MAX_CORRELATION_ACROSS_TRIALS = 0.2
_MIN_SAMPLES_PER_CHANNEL = 4  # a table with fewer rows for each column is too short for several events
_MAX_RATIO_OF_TIME_STEPS = 2.5  # rounding makes the steps between times uneven
_SUMMARY_WORDS = ("total", "sum", "mean", "average")  # that a spreadsheet puts in a last row
_NUMBERED = re.compile(r"(?P<prefix>.*?)[\W_]*(?P<number>\d+)")
_CHANNEL_WORD = re.compile(r"ch(an(nel)?)?|e|eeg|electrode|exg channel", re.IGNORECASE)


def read_if_trials(table: Table, reading: Reading) -> Recording | None:
    """Return the trials if each row is one, or None if each row is a sample.

    Raises:
        DataError: If the table could be either, and `data.axes` does not say.
    """
    axes = reading.settings.axes or ()
    if set(axes) == {"sample", "channel"}:
        return None
    is_stated = axes[:1] == ("trial",)
    table = _with_times_as_names(table)
    names = table.names or list(default_ch_names(table.n_columns))
    if not is_stated and len(names) < _MIN_SAMPLES:
        return None
    label = _find_label_column(table, names, reading)
    channels = _find_sample_columns(names, label)
    if not is_stated and not _rows_are_trials(table, channels, label, reading):
        return None
    if not channels:
        raise DataError(
            f"data.axes makes each row of {table.origin} a trial, so its samples must be in numbered "
            "columns, such as X1, X2, ... or C3_1, C3_2, ..."
        )
    return _to_recording(table, names, channels, label, reading)


def _with_times_as_names(table: Table) -> Table:
    """Take a first row such as `0, 4, 8, ..., label` as the header. Being numbers, it has passed for data."""
    if table.names or table.n_columns < _MIN_SAMPLES or len(table.cells) < 2:
        return table
    first_row = dataclasses.replace(table, cells=table.cells.iloc[:1])
    times = np.array([first_row.numbers(i)[0] for i in range(table.n_columns)])
    steps = np.diff(times[np.isfinite(times)])
    if len(steps) + 1 < _MIN_SAMPLES or not 0 < steps.max() <= _MAX_RATIO_OF_TIME_STEPS * steps.min():
        return table
    numbers = np.cumsum(np.isfinite(times))
    names = [
        f"t{numbers[i]}" if np.isfinite(time) else str(first_row.text(i)[0]) for i, time in enumerate(times)
    ]
    cells = table.cells.iloc[1:].reset_index(drop=True)
    return dataclasses.replace(table, cells=cells, names=names, line_numbers=table.line_numbers[1:])


def _find_label_column(table: Table, names: list[str], reading: Reading) -> int | None:
    settings = reading.settings
    for wanted in (settings.marker, settings.label_from, settings.target):
        for i, name in enumerate(names):
            if wanted and electrodes.key(name) == electrodes.key(wanted):
                return i
    if not table.names:
        outer_columns = (table.n_columns - 1, 0)
        return next((i for i in outer_columns if _holds_classes(table, i)), None)
    named_as_labels = [
        i
        for i, name in enumerate(names)
        if name in ("y", "Y") or channel_types.role_from_name(name) == "marker"
    ]
    return next(iter(named_as_labels), None)


def _holds_classes(table: Table, column: int) -> bool:
    values = table.numbers(column)
    has_fractions = (np.nan_to_num(values) % 1 != 0).any()
    n_distinct = table.cells[column].nunique()
    return not has_fractions and 1 < n_distinct <= min(channel_types.MAX_EVENT_CODES, len(values) / 2)


def _find_sample_columns(names: list[str], label: int | None) -> dict[str, list[int]]:
    """Return the columns of each channel by their prefix: the longest runs of consecutive numbers."""
    numbered: dict[str, list[tuple[int, int]]] = {}
    for i, name in enumerate(names):
        if i != label and (match := _NUMBERED.fullmatch(name)):
            numbered.setdefault(match["prefix"], []).append((int(match["number"]), i))
    runs = {}
    for prefix, pairs in numbered.items():
        numbers, columns = zip(*sorted(pairs), strict=True)
        if len(numbers) > 1 and (np.diff(numbers) == 1).all():
            runs[prefix] = list(columns)
    longest = max(map(len, runs.values()), default=0)
    return {prefix: columns for prefix, columns in runs.items() if len(columns) == longest}


def _rows_are_trials(
    table: Table, channels: dict[str, list[int]], label: int | None, reading: Reading
) -> bool:
    prefix, columns = next(iter(channels.items()), ("", []))
    if len(columns) < _MIN_SAMPLES or len(table.cells) < 2:
        return False
    if label is None:  # only a trained model's input can tell
        return len(reading.purpose.model_channels) == len(channels) and bool(table.names)

    labels = table.text(label)
    n_classes = len(set(labels.tolist()))
    is_sparse = np.mean(labels == "") > 0.5
    if n_classes < 2 or is_sparse:
        return False
    values = np.stack([table.numbers(i) for i in columns], axis=1)
    across_rows = _neighbour_correlation(values)
    along_rows = _neighbour_correlation(values.T)
    changes_often = np.mean(labels[1:] != labels[:-1]) > _MIN_CHANGE_RATE
    rows_are_smooth = along_rows > _MIN_CORRELATION_IN_TIME and across_rows < _MAX_CORRELATION_ACROSS_TRIALS
    is_short = len(values) < _MIN_SAMPLES_PER_CHANNEL * len(columns)
    if across_rows > _MIN_CORRELATION_IN_TIME and not (changes_often and is_short):
        return False
    may_name_channels = _CHANNEL_WORD.fullmatch(prefix) is not None
    if (changes_often and rows_are_smooth) or (not may_name_channels and (changes_often or rows_are_smooth)):
        reading.guess(
            "axes",
            "Each row of the table is taken as a trial, and its numbered columns as the samples. If rows are "
            "samples, set data.axes=sample,channel.",
        )
        return True
    if (changes_often and is_short) or (rows_are_smooth and is_short) or (is_short and not may_name_channels):
        raise DataError(
            f"Each row of {table.origin} could be a trial of {len(columns)} samples, or a sample of "
            f"{len(columns)} channels. Set data.axes=trial,sample or data.axes=sample,channel."
        )
    return False


def _neighbour_correlation(values: np.ndarray) -> float:
    """Return the median over columns of the correlation between each row and the next; 0 if all are flat."""
    centred = np.nan_to_num(values - np.nan_to_num(values).mean(axis=0), posinf=0, neginf=0)
    power = (centred**2).sum(axis=0)
    products = (centred[1:] * centred[:-1]).sum(axis=0)
    return float(np.median(products[power > 0] / power[power > 0])) if (power > 0).any() else 0.0


def _to_recording(
    table: Table, names: list[str], channels: dict[str, list[int]], label: int | None, reading: Reading
) -> Recording:
    settings = reading.settings
    signals = np.array([[table.numbers(i, strict=True) for i in columns] for columns in channels.values()])
    has_names = len(channels) > 1 or electrodes.is_electrode(next(iter(channels)))
    recording = Recording(table.origin, signals.transpose(2, 0, 1), None, list(channels) if has_names else ())
    recording.sfreq = table.stated_rate

    sample_columns = {i for columns in channels.values() for i in columns}
    others = {i: name or f"column {i + 1}" for i, name in enumerate(names) if i not in sample_columns}
    if others:
        listing = ", ".join(others.values())
        reading.guess("channels", f"Columns that are not treated as EEG: {listing}.")
    for i, name in others.items():
        if (
            re.fullmatch(r"ch(an(nel)?)?|electrode|sensor", name, re.IGNORECASE)
            and table.cells[i].nunique() > 1
        ):
            raise DataError(
                f"{table.origin} has a row for each {name} of a trial. Put a trial's channels in one row, "
                "in columns such as C3_1, C3_2, ..., or save the trials as an .npz file."
            )
        if i != label and str(table.cells[i].iloc[-1]).strip().casefold() in _SUMMARY_WORDS:
            raise DataError(
                f"Line {table.line_numbers[-1]} of {table.origin} is a total, not a trial. Remove it."
            )
        role = channel_types.role_from_name(name)
        if role in ("subject", "session"):
            setattr(recording, role, table.text(i))
        is_number = settings.target and not np.isnan(table.numbers(i)).all()
        named_values.attach_if_named(
            recording, name, table.numbers(i) if is_number else table.text(i), settings
        )

    if label is not None and recording.target is None:
        recording.events = table.text(label)
        if not (settings.marker or settings.label_from):
            reading.guess("marker", f"Labels come from {names[label]}. Override with data.marker.")
    return recording
