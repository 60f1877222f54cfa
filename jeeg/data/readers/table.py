"""Turn a table into a recording: a headset's export, or a plain table with a row for each sample."""

from pathlib import Path

import numpy as np

from jeeg.data import channel_types, device_layouts, electrodes, triggers
from jeeg.data.readers import channel_roles, device_markers, sidecars, timestamps, trial_rows
from jeeg.data.readers.delimited import Table
from jeeg.data.readers.table_columns import Columns, identify_columns
from jeeg.data.recording import Reading, Recording, default_ch_names
from jeeg.data.triggers import Events, Trigger
from jeeg.errors import DataError

_RATE_TOLERANCE = 0.05  # relative
_MAX_TMIN = 10  # seconds; a common start time beyond this is not relative to the trials' event


def to_recording(table: Table, path: Path, reading: Reading) -> Recording:
    """Read a table's signals, events and sampling rate.

    Args:
        table: The cells.
        path: The file, beside which there may be a table of events.
        reading: The settings, and where guesses and warnings are noted.

    Returns:
        Trials if each row is one, or if a column numbers trials of equal length. Otherwise a continuous
        recording.
    """
    recording = trial_rows.read_if_trials(table, reading)
    if recording is None:
        recording = _from_sample_rows(table, sidecars.event_table(path) is not None, reading)
    marker = reading.settings.marker
    if marker and not recording.continuous and reading.purpose.strict_settings:
        # Trials take no events from another file, so the marker has to be one of the columns.
        electrodes.find([marker], table.names or default_ch_names(table.n_columns), table.origin)
    return recording


def _from_sample_rows(table: Table, has_event_table: bool, reading: Reading) -> Recording:
    _count_skipped_lines(table, reading)
    columns = identify_columns(table, reading)
    table = columns.table
    channels = columns.with_role("eeg", "eog")
    ch_names = _channel_names(columns, channels, reading)
    signals = np.stack([table.numbers(i, strict=True) for i in channels])

    is_sample = ~_is_message_row(columns, signals)
    recording = Recording(table.origin, signals if is_sample.all() else signals[:, is_sample], None, ch_names)
    recording.set_detected_types([columns.guesses[i] for i in channels])
    recording.units = [channel_types.split_unit(columns.names[i])[1] for i in channels]
    event_rows = _add_events(recording, columns, is_sample, has_event_table, reading)
    _add_timing(recording, columns, is_sample, reading)
    _add_ids(recording, columns, is_sample, event_rows, reading)
    if columns.target is not None:
        _add_target(recording, table, columns.target, is_sample, event_rows, reading)
    return recording


def _count_skipped_lines(table: Table, reading: Reading) -> None:
    """Count the empty lines of a file with one column, since each may be a missing sample."""
    steps = np.diff(table.line_numbers)
    if table.n_columns == 1 and len(steps):
        n_gaps = np.count_nonzero(steps > np.median(steps))
        reading.count("Empty lines skipped in one-column files, which may be missing samples", n_gaps)


def _channel_names(columns: Columns, channels: list[int], reading: Reading) -> list[str]:
    """Return the names of the `channels`, or nothing if the table has none, and note the other columns."""
    origin = columns.table.origin
    if not channels:
        raise DataError(f"{origin} has no column of EEG. Its columns are: {', '.join(columns.names)}.")
    others = [name or f"column {i + 1}" for i, name in enumerate(columns.names) if i not in channels]
    if others:
        reading.guess("channels", f"Columns that are not treated as EEG: {', '.join(dict.fromkeys(others))}.")
    if not columns.table.names:
        return list(columns.board.ch_names) if columns.board else []
    ch_names = [columns.names[i] for i in channels]
    for name in ch_names:
        if ch_names.count(name) > 1:
            raise DataError(f"{origin} has more than one column named {name}.")
    return ch_names


def _to_trigger(columns: Columns, column: int, has_event_table: bool, reading: Reading) -> Trigger:
    name = columns.names[column]
    layout = columns.layout
    evidence: triggers.Evidence
    if columns.has_known_positions or (layout and layout.is_marker(name) and not reading.settings.marker):
        evidence = "layout"
    else:
        evidence = "values" if columns.guesses[column].from_values else "name"
    cells = device_markers.marker_cells(columns, column, reading, has_event_table=has_event_table)
    if cells is not None:
        return Trigger(name, cells, evidence, is_discrete=True)
    return Trigger(name, _marker_values(columns.table, column, layout, reading), evidence)


def _marker_values(
    table: Table, column: int, layout: device_layouts.Layout | None, reading: Reading
) -> np.ndarray:
    """Return a marker column as numbers, or as text if it has words."""
    numbers = table.numbers(column)
    text = table.text(column)
    has_words = (text[np.isnan(numbers)] != "").any()
    if not has_words:
        interval_ends = layout.find_interval_ends(table.names) if layout else None
        if interval_ends is None:
            return numbers
        return np.where(table.numbers(interval_ends) < 0, np.nan, numbers)

    prefixes = layout.message_prefixes if layout else ()
    device_messages = [
        word
        for word in set(text.tolist())
        if word.casefold().startswith(prefixes) and not reading.is_named_event(word)
    ]
    if device_messages:
        reading.guess(
            "events",
            "The device's own messages, such as blinks, are ignored unless data.events names them.",
        )
    return np.where((numbers == 0) | np.isin(text, device_messages), "", text)


def _is_message_row(columns: Columns, signals: np.ndarray) -> np.ndarray:
    """Mark the rows that have a word as their marker and no signals. Other empty rows are lost samples."""
    is_empty = np.isnan(signals).all(axis=0)
    has_word = np.zeros(len(is_empty), bool)
    if is_empty.any() and not is_empty.all():
        for i in columns.with_role("marker"):
            has_word |= np.isnan(columns.table.numbers(i)) & (columns.table.text(i) != "")
    return is_empty & has_word


def _add_events(
    recording: Recording, columns: Columns, is_sample: np.ndarray, has_event_table: bool, reading: Reading
) -> np.ndarray:
    """Add the events or the trials, and return the table row of each."""
    if is_sample.all():
        trials = _find_trials(columns, reading)
        if trials is not None:
            return _split_into_trials(recording, columns, trials, reading)
    recording.triggers = [
        _to_trigger(columns, i, has_event_table, reading) for i in columns.with_role("marker")
    ]
    events, used = triggers.combine_events(recording.triggers, columns.table.origin, reading)
    if len(used) == 1 and used[0].is_discrete:
        events = device_markers.at_stated_times(events, columns)
    rows = events.onsets
    recording.events = events.names
    if is_sample.all():
        recording.onsets = rows
        triggers.set_event_ends(recording, used, events)
        channel_roles.exclude_copies_of_triggers(recording, used)
    else:  # a message belongs to the sample after it
        n_samples_before = np.cumsum(is_sample) - is_sample
        recording.onsets = n_samples_before[rows]
    return rows


def _find_trials(columns: Columns, reading: Reading) -> Events | None:
    """Return each trial's first row and label, if the rows carry a trial number and that trial's label."""
    table = columns.table
    trial_columns = columns.with_role("trial")
    if not trial_columns:
        return None
    trial_numbers = table.text(trial_columns[0])
    starts = triggers.run_starts(trial_numbers)
    lengths = np.diff(starts, append=len(trial_numbers))
    has_markers = False
    candidates: list[tuple[str, Events]] = []
    for i in columns.with_role("marker"):
        text = table.text(i)
        if np.isin(text, ("", "0")).all():
            continue
        has_markers = True
        is_constant_in_each_trial = (text == np.repeat(text[starts], lengths)).all()
        if is_constant_in_each_trial:
            candidates.append((columns.names[i], Events(starts, text[starts])))
    if len(starts) < 2 or (has_markers and not candidates):
        return None
    if not candidates:
        return Events(starts, np.full(len(starts), ""))

    name, trials = candidates[0]
    if not all(triggers.is_redundant(other, given=trials) for _, other in candidates[1:]):
        choices = " or ".join(other_name for other_name, _ in candidates)
        raise DataError(
            f"The labels of {table.origin} could come from {choices}, which disagree. Choose with "
            f"data.marker, as in data.marker={name}."
        )
    if not reading.settings.marker:
        reading.guess("marker", f"Labels come from {name}. Override with data.marker.")
    return trials


def _split_into_trials(
    recording: Recording, columns: Columns, trials: Events, reading: Reading
) -> np.ndarray:
    """Reshape the signals if the trials have one length, or else mark their starts. Return those rows."""
    starts, labels = trials
    n_channels, n_samples = recording.signals.shape
    lengths = np.diff(starts, append=n_samples)
    if lengths.min() < lengths.max():
        if reading.slides_over(recording):
            recording.set_trials(starts, labels)
            return starts
        recording.onsets = starts[labels != ""]
        recording.events = labels[labels != ""]
        return recording.onsets

    recording.signals = recording.signals.reshape(n_channels, len(starts), -1).swapaxes(0, 1)
    recording.events = labels
    if time_columns := columns.with_role("time"):
        start_times = np.unique(columns.table.numbers(time_columns[0])[starts])
        if len(start_times) == 1 and abs(start_times[0]) < _MAX_TMIN:
            recording.tmin = float(start_times[0])
    return starts


def _add_timing(recording: Recording, columns: Columns, is_sample: np.ndarray, reading: Reading) -> None:
    """Set the pauses and the sampling rate.

    The rate comes from the first of: the preamble, `data.sfreq`, the timestamps, and the BrainFlow board.
    """
    table = columns.table
    recording.sfreq = table.stated_rate
    stated_rate = recording.sfreq
    if not stated_rate and reading.purpose.strict_settings:
        stated_rate = reading.settings.sfreq

    rate = None
    for column in columns.with_role("time"):
        timing, units_per_second = _read_clock(table, column, is_sample)
        if timing is None:
            continue
        rate = units_per_second / timing.period if units_per_second else stated_rate
        if rate:
            if recording.continuous and not recording.joined:
                recording.breaks = [(sample, lost / timing.period / rate) for sample, lost in timing.breaks]
            break

    if stated_rate:
        if rate and abs(rate / stated_rate - 1) > _RATE_TOLERANCE:
            reading.warn(
                f"The rate is taken as {stated_rate:g} Hz, but the timestamps give "
                f"{timestamps.round_rate(rate):g} Hz."
            )
    elif rate:
        recording.sfreq = _nominal_rate(rate, columns)
        reading.guess(
            "sfreq", f"The timestamps give a rate of {recording.sfreq:g} Hz. Override with data.sfreq."
        )
    elif board := columns.board:
        recording.sfreq = float(board.sfreq)
        reading.guess("sfreq", f"The rate is taken as the board's usual {board.sfreq:g} Hz (data.sfreq).")


def _read_clock(
    table: Table, column: int, is_sample: np.ndarray
) -> tuple[timestamps.Timing | None, float | None]:
    """Return the timing of a column of timestamps, and its units per second; each None if it is unknown."""
    times, in_seconds = table.times(column)
    times = times[is_sample]
    timing = timestamps.estimate_timing(times)
    if timing is None:
        return None, None
    if in_seconds:
        return timing, 1
    name = table.names[column] if table.names else ""
    return timing, timestamps.units_per_second(name, times, timing.period)


def _nominal_rate(measured: float, columns: Columns) -> float:
    """Return the rate that the device was probably set to."""
    if measured < timestamps.MIN_RATE:
        raise DataError(
            f"The timestamps of {columns.table.origin} give {measured:.3g} rows a second, too few for raw "
            "EEG. Record every sample (in Mind Monitor, the interval 'Constant'), or if the timestamps are "
            "wrong, set data.sfreq."
        )
    rounded = timestamps.round_rate(measured)
    board = columns.board
    if board and abs(measured / board.sfreq - 1) < _RATE_TOLERANCE and rounded not in timestamps.USUAL_RATES:
        return float(board.sfreq)
    return rounded


def _add_ids(
    recording: Recording, columns: Columns, is_sample: np.ndarray, event_rows: np.ndarray, reading: Reading
) -> None:
    """Take the subject and the session from their columns: per sample for windows, and else per event."""
    for key in ("subject", "session"):
        indices = columns.with_role(key)
        if not indices:
            continue
        if recording.continuous and reading.settings.windows:
            recording.set_ids_per_sample(key, columns.table.text(indices[0])[is_sample])
        elif len(recording.events):
            setattr(recording, key, columns.table.text(indices[0])[event_rows])


def _add_target(
    recording: Recording,
    table: Table,
    column: int,
    is_sample: np.ndarray,
    event_rows: np.ndarray,
    reading: Reading,
) -> None:
    """Take the column that `data.label_from` or `data.target` names."""
    if reading.settings.label_from:
        labels = table.text(column)
        recording.label = labels[is_sample] if reading.slides_over(recording) else labels[event_rows]
        return
    values = table.numbers(column)
    if np.isnan(values).all() and (table.text(column) != "").any():
        raise DataError(
            f"The column {reading.settings.target} of {table.origin} holds text, and data.target needs "
            "numbers. For classes, name it with data.label_from instead."
        )
    is_filled_only_at_events = np.isfinite(values[event_rows]).sum() == np.isfinite(values).sum()
    if recording.continuous and len(event_rows) > 1 and is_filled_only_at_events:
        recording.target = values[event_rows]
    else:
        shape_of_one_channel = recording.signals[..., 0, :].shape
        recording.target_signal = values[is_sample].reshape(shape_of_one_channel)
