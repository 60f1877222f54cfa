"""One `Recording` to `Trials`: select its events and channels, cut the signals, and label the trials."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jeeg.data.electrodes import standard_names
from jeeg.data.preprocessing import channels, continuous, epoched, events, overlaps, spans, targets, windows
from jeeg.data.preprocessing.selection import Epochs, Selection
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import UNLABELLED, Trials, as_text, listed, natural_order
from jeeg.windows import TrialArray, Windows


class _Rows(NamedTuple):
    """The trials or windows that a recording gives, a row each.

    Attributes:
        X, tmin, onset, whole: As in `Trials`.
        position: Each row's index into the selection's events.
        offset, length: As in `Epochs`, but with an offset for each row.
    """

    X: TrialArray
    tmin: float
    onset: np.ndarray
    whole: np.ndarray
    position: np.ndarray
    offset: np.ndarray
    length: int


def to_trials(recording: Recording, reading: Reading) -> Trials | None:
    """Return a recording's trials or windows, preprocessed up to `data.trim`; None if it has none to give."""
    settings = reading.settings
    sfreq = _sampling_rate(recording, reading)
    if reading.purpose.stride and not (recording.continuous or settings.windows):
        raise DataError(f"{recording.origin} is cut into trials already, so leave the stride out.")

    sliding_frame = None
    if reading.slides_over(recording):
        # With `data.windows` the trial's window is not used.
        trial_window = (0, 0) if settings.windows else _epoch_window(recording, reading)
        sliding_frame = spans.Frame.for_sliding(settings, trial_window)
        recording = windows.with_window_events(recording, sfreq, sliding_frame, reading)
        selected, labels = np.arange(len(recording.events)), recording.events
    else:
        selected, labels = _select_events(recording, sfreq, reading)

    subject = _per_event(recording, recording.subject, "subject")[selected]
    session = _per_event(recording, recording.session, "session")[selected]
    keep = _is_selected(subject, "subjects", reading) & _is_selected(session, "sessions", reading)
    if not keep.any():
        if not len(selected):
            noun = "windows" if sliding_frame else "events"
            reading.count(f"Recordings with none of the {noun} asked for", 1)
        return None

    selection = Selection(recording, sfreq, selected, keep, channels.pick(recording, reading))
    epochs = _cut(selection, sliding_frame, reading)
    if not epochs.keep.any():
        return None
    epoched.check_no_overflow(epochs.X, recording.origin)
    rows = _rows_of_epochs(selection, epochs)
    if settings.windows and not sliding_frame:
        rows = _split_into_windows(rows, selection, settings.windows, reading)
    if not len(rows.position):
        return None
    if recording.ragged and not settings.windows:
        reading.ragged = True
    trials = _assemble(rows, selection, labels[rows.position], reading)
    return _with_target(trials, rows, selection, reading)


def _sampling_rate(recording: Recording, reading: Reading) -> float:
    given = reading.settings.sfreq
    if recording.sfreq is None:
        if given is None:
            raise DataError(f"{recording.origin} does not give its sampling rate. Set data.sfreq, in Hz.")
        return float(given)
    if given and recording.sfreq != given and reading.purpose.strict_settings:
        reading.warn(f"data.sfreq is not used for files that give their own rate ({recording.sfreq:g} Hz).")
    return float(recording.sfreq)


def _epoch_window(recording: Recording, reading: Reading) -> spans.Span:
    window = reading.settings.window or recording.window or reading.purpose.default_window
    if window is None:
        raise DataError(
            f"{recording.origin} is continuous, so set data.window to the seconds to cut from each event, "
            "as in data.window=0,1, or data.windows to slide over it. Choose events with data.events, from: "
            f"{listed(recording.events)}."
        )
    return window


def _select_events(recording: Recording, sfreq: float, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the events that make trials, and their labels ('' for none)."""
    requires_labels = reading.purpose.requires_labels
    if recording.continuous and not len(recording.events) and not reading.purpose.needs_events:
        _add_back_to_back_events(recording, sfreq, reading)
    if recording.label is None:
        selected, labels = events.select(recording, reading)
        if requires_labels and (labels == "").any() and reading.target_name(recording) is None:
            raise DataError(
                f"{recording.origin} has trials whose label is empty. Label them, or choose others with "
                "data.events."
            )
        return selected, labels

    given_labels = _per_event(recording, recording.label, "label")  # by `data.label_from`
    if recording.continuous:  # its events only place the trials
        selected, _ = events.select(recording, reading)
        labels = given_labels[selected]
    else:
        if (recording.source_events != "").any():
            recording.original_events = recording.source_events
        recording.events = given_labels
        recording.classes = None
        selected, labels = events.select(recording, reading)
    if requires_labels:
        return selected[labels != ""], labels[labels != ""]
    return selected, labels


def _add_back_to_back_events(recording: Recording, sfreq: float, reading: Reading) -> None:
    start, end = _epoch_window(recording, reading)
    length = max(1, round((end - start) * sfreq))
    first_samples = np.arange(0, recording.signals.shape[1] - length + 1, length)
    recording.onsets = first_samples - round(start * sfreq)
    recording.events = np.full(len(recording.onsets), "")
    reading.note(f"A recording without events is cut into back-to-back windows of {end - start:g} s.")


def _per_event(recording: Recording, values: Any, what: str) -> np.ndarray:
    """Return one value, or one for each event, as (event,) text."""
    text = as_text(values)
    n_events = len(recording.events)
    if len(text) not in (1, n_events):
        raise DataError(f"{recording.origin} has {n_events} trials, but {len(text)} values of {what}.")
    return np.broadcast_to(text, n_events)


def _is_selected(ids: np.ndarray, key: str, reading: Reading) -> np.ndarray:
    return np.isin(ids, [name for name in np.unique(ids).tolist() if reading.is_selected(key, name)])


@np.errstate(over="ignore", invalid="ignore")  # an overflow is reported afterwards
def _cut(selection: Selection, sliding_frame: spans.Frame | None, reading: Reading) -> Epochs:
    recording = selection.recording
    if sliding_frame:
        return continuous.cut_windows(selection, sliding_frame, reading)
    if recording.continuous:
        frame = spans.Frame(_epoch_window(recording, reading), reading.settings.baseline)
        return continuous.cut_trials(selection, frame, reading)
    has_no_times = np.isnan(np.asarray(recording.times, float)).all()
    if has_no_times and reading.purpose.will_be_split:
        # Before any filter, so that every model of these trials gets the same split.
        recording.times = overlaps.shared_onsets(recording.signals, selection.sfreq)
        if recording.times is not None:
            reading.note("Some trials share samples. Their onsets were worked out from that.")
    return epoched.cut_trials(selection, reading)


def _rows_of_epochs(selection: Selection, epochs: Epochs) -> _Rows:
    recording = selection.recording
    position = np.flatnonzero(epochs.keep)
    event = selection.events[position]
    return _Rows(
        epochs.X,
        epochs.tmin,
        onset=np.full(len(event), np.nan) if epochs.times is None else epochs.times[event],
        whole=np.broadcast_to(recording.whole, len(recording.events))[event],
        position=position,
        offset=np.full(len(event), epochs.offset),
        length=epochs.length,
    )


def _split_into_windows(
    trials: _Rows, selection: Selection, length_and_stride: tuple[float, float], reading: Reading
) -> _Rows:
    """Replace each trial by the windows of `data.windows` that fit in it."""
    seconds, stride = length_and_stride
    sfreq = selection.sfreq
    new_sfreq = reading.settings.resample or sfreq
    _, length = spans.to_samples((0, seconds), sfreq, "windows")
    _, new_length = spans.to_samples((0, seconds), new_sfreq, "windows")
    starts = spans.window_starts(trials.length, length, stride * sfreq)
    X = np.asarray(trials.X)
    if not len(starts):
        reading.warn(
            f"The trials of {selection.recording.origin} last {trials.length / sfreq:.3g} s, less than "
            f"data.windows, {seconds:g} s."
        )
    elif X.shape[2] < new_length:  # by rounding
        X = spans.crop_or_pad(X, new_length)
    new_starts = np.minimum(np.round(starts * new_sfreq / sfreq).astype(int), X.shape[2] - new_length)

    onset = trials.onset
    if np.isnan(onset).all():  # lay the trials end to end, so that it is known which windows overlap
        onset = selection.events[trials.position] * trials.length / sfreq - trials.tmin
    parent = np.where(trials.whole < 0, np.arange(len(X)), trials.whole)
    trial = np.repeat(np.arange(len(X)), len(starts))
    start = np.tile(starts, len(X))
    return _Rows(
        Windows(list(X), np.c_[trial, np.tile(new_starts, len(X))], new_length),
        tmin=0.0,
        onset=onset[trial] + trials.tmin + start / sfreq,
        whole=parent[trial],
        position=trials.position[trial],
        offset=trials.offset[trial] + start,
        length=length,
    )


def _assemble(rows: _Rows, selection: Selection, labels: np.ndarray, reading: Reading) -> Trials:
    recording = selection.recording
    event = selection.events[rows.position]
    picked = [recording.ch_names[i] for i in selection.picks.kept]
    X = channels.interpolate_marked(rows.X, picked, recording.bad_channels, recording.origin, reading)
    X, ch_names = _on_wanted_channels(X, picked, reading)
    classes = natural_order(set(labels.tolist()) - {""})
    class_index = {name: i for i, name in enumerate(classes)}
    recording_names = recording.origin if recording.names is None else recording.names
    return Trials(
        epoched.trim(X, recording.origin, reading.settings),
        [class_index.get(label, UNLABELLED) for label in labels.tolist()],
        reading.settings.resample or selection.sfreq,
        classes=classes,
        ch_names=ch_names,
        subject=_per_event(recording, recording.subject, "subject")[event],
        session=_per_event(recording, recording.session, "session")[event],
        recording=_per_event(recording, recording_names, "names")[event],
        onset=rows.onset,
        event=recording.source_events[event],
        whole=rows.whole,
        dataset=_per_event(recording, recording.dataset, "dataset")[event],
        name=recording.origin,
        tmin=rows.tmin,
        test_sessions=recording.test_sessions,
        simulated=recording.simulated,
        aligned=recording.aligned,
    )


def _on_wanted_channels(
    X: TrialArray, ch_names: Sequence[str], reading: Reading
) -> tuple[TrialArray, Sequence[str]]:
    """Give the picked channels the wanted names, and interpolate missing ones if `data.merge` asks for it."""
    wanted = reading.wanted_channels
    if not wanted:
        return X, ch_names
    matched_by_position = len(wanted) == len(ch_names) and "ch1" in (wanted[0], ch_names[0])
    if reading.settings.merge == "interpolate" and not matched_by_position:
        X = channels.reorder_and_interpolate(X, ch_names, wanted, reading)
    return X, standard_names(wanted)


def _with_target(trials: Trials, rows: _Rows, selection: Selection, reading: Reading) -> Trials | None:
    """For regression, replace the labels by each trial's number. Training drops the trials that have none."""
    name = reading.target_name(selection.recording)
    if name is None:
        return trials
    values = targets.values(selection.recording, selection.events[rows.position], rows.offset, rows.length)
    has_value = np.isfinite(values)
    trials = trials.replace(y=None, classes=[name], target=np.where(has_value, values, np.nan))
    if has_value.all() or not reading.purpose.requires_labels:
        return trials
    reading.count(f"Trials dropped because they have no value of {name}", np.sum(~has_value))
    return trials.take(has_value) if has_value.any() else None
