"""Read NumPy and MATLAB files: trials with labels, or a continuous signal with a trigger vector."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jeeg.data.readers import axes, cell_arrays, channel_roles, fieldtrip, graz, named_values, trial_files
from jeeg.data.readers.variable_lookup import VariableLookup
from jeeg.data.readers.variables import flatten_structs, load_variables
from jeeg.data.recording import Reading, Recording
from jeeg.data.triggers import Trigger
from jeeg.errors import DataError, suggest
from jeeg.trials import as_text


def read(path: Path, reading: Reading) -> Iterator[Recording]:
    """Yield a file's recording, or one for each run if it holds a cell array of runs."""
    variables = load_variables(path, reading)
    prefix = fieldtrip.find_struct(variables, path.name, reading)
    if prefix is not None:
        yield fieldtrip.to_recording(variables, prefix, path.name, reading)
        return
    runs = _find_runs(variables)
    for index, run in enumerate(runs or [variables]):
        if runs and np.size(run.get("y", 0)) == 0:
            continue  # a run without trials, such as an eye calibration
        recording = _to_recording(VariableLookup(run, path, reading), reading)
        if runs:
            recording.part = f", run {index + 1}"
        if recording.continuous:
            graz.apply_bnci_conventions(recording, path, index)
        elif path.suffix == ".npy":
            graz.apply_course_conventions(recording, path, reading)
        yield recording


def _find_runs(variables: dict[str, Any]) -> list[dict[str, Any]]:
    """Return each run's variables. BNCI Horizon stores runs as a cell array of structs with an `X`."""
    runs = []
    for value in variables.values():
        if isinstance(value, list) and all(isinstance(item, dict) for item in value):
            runs += [flatten_structs(struct) for struct in value if np.ndim(struct.get("X")) == 2]
    return runs


def _to_recording(lookup: VariableLookup, reading: Reading) -> Recording:
    origin = lookup.path.name
    # A variable is used for only one role, so the order of these calls matters.
    cells = lookup.take_cell_array()
    signals = _take_signals(lookup, reading) if cells is None else np.empty(0)
    sfreq = lookup.take("sfreq")
    tmin = lookup.take("tmin")
    ch_names = lookup.take_channel_names()
    subject = lookup.take("subject")
    session = lookup.take("session")
    artifacts = lookup.take("artifacts")
    onsets = lookup.take("onsets")
    if cells is not None:
        signals = cell_arrays.stack_trials(cells, len(ch_names), origin, reading)
    labels = _take_labels(lookup, signals, reading)
    target_values = _target_values(lookup)

    if cells is not None:
        if labels is not None and len(labels) != len(cells):
            raise DataError(f"{origin} has {len(cells)} trials in a cell array, but {len(labels)} labels.")
    elif signals.ndim == 3:
        per_trial = labels
        if per_trial is None and target_values is not None and target_values.squeeze().ndim == 1:
            per_trial = target_values.ravel()
        signals = signals.transpose(axes.trial_axes(signals.shape, per_trial, ch_names, lookup.path, reading))
    else:
        per_sample = labels if onsets is None else None
        if axes.has_samples_first(signals.shape, per_sample, ch_names, origin, reading):
            signals = signals.T
    recording = Recording(
        origin,
        signals,
        _single_rate(sfreq, origin),
        ch_names,
        subject=subject,
        session=session,
        tmin=0.0 if tmin is None else float(tmin.flat[0]),
        ragged=cells is not None and len({cell.shape for cell in cells}) > 1,
    )

    if recording.continuous:
        _add_events(recording, labels, onsets, lookup, reading)
    else:
        _add_trial_labels(recording, labels, lookup, reading)
        _add_trial_origins(recording, lookup, reading)
        channel_roles.assign_roles(recording, reading)
    if artifacts is not None and artifacts.size == len(recording.events):
        recording.flagged = artifacts.ravel().astype(bool)
    settings = reading.settings
    if target_values is not None:
        name = settings.target or settings.label_from or ""
        named_values.attach_if_named(recording, name, target_values, settings)

    if settings.windows and recording.continuous:
        for key, ids in (("subject", subject), ("session", session)):
            if ids is not None and ids.size == signals.shape[1]:
                recording.set_ids_per_sample(key, ids)
    elif settings.windows and not settings.window:
        trial_files.remove_nan_padding(recording)
    return recording


def _take_signals(lookup: VariableLookup, reading: Reading) -> np.ndarray:
    signals = lookup.take_signals()
    given_axes = reading.settings.axes or ()
    if signals.ndim == 2 and set(given_axes) == {"trial", "sample"}:  # one channel's trials
        return (signals if given_axes[0] == "trial" else signals.T)[:, None]
    if signals.ndim == 4 and 1 in signals.shape[1:]:  # as saved for a network that takes images
        signals = signals.squeeze(axis=signals.shape.index(1, 1))
    if signals.ndim > 3 or signals.dtype.kind not in "iuf":
        raise DataError(
            f"The signals of {lookup.path.name} must be a numeric array with 2 or 3 axes, not "
            f"{signals.dtype} {signals.shape}."
        )
    return signals


def _take_labels(lookup: VariableLookup, signals: np.ndarray, reading: Reading) -> np.ndarray | None:
    """Return a label for each trial, event or sample; or for a continuous signal, MNE's (event, 3) array."""
    labels = lookup.take("y")
    if labels is None:
        return None
    if labels.squeeze().ndim < 2:
        return labels.ravel()
    is_one_hot = labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all()
    if is_one_hot:
        reading.note("One-hot labels were converted to class indices, starting at 0.")
        return labels.argmax(axis=1)
    is_mne_events = labels.shape[1:] == (3,) and labels.dtype.kind in "iu"
    if is_mne_events:
        return labels[:, 2] if signals.ndim == 3 else labels
    raise lookup.ambiguity_error("y", "labels, one for each trial or sample")


def _target_values(lookup: VariableLookup) -> np.ndarray | None:
    if not lookup.target_variable:
        return None
    values = lookup.as_array(lookup.target_variable)
    if values is None:
        raise DataError(f"'{lookup.target_variable}' in {lookup.path.name} holds neither numbers nor text.")
    return values


def _single_rate(sfreq: np.ndarray | None, origin: str) -> float | None:
    if sfreq is None:
        return None
    if sfreq.dtype.kind not in "iuf" or len(np.unique(sfreq)) != 1:
        raise DataError(
            f"The sampling rate in {origin} must be one number, not {sfreq.ravel()[:5].tolist()}."
        )
    return float(sfreq.flat[0])


def _add_trial_labels(
    recording: Recording, labels: np.ndarray | None, lookup: VariableLookup, reading: Reading
) -> None:
    marker = reading.settings.marker
    if marker and not lookup.has(marker) and reading.purpose.strict_settings:
        raise DataError(
            f"data.marker is {marker}, but {recording.origin} holds trials, and has no such variable. "
            f"{suggest(marker, lookup.variables)}"
        )
    if labels is None:
        if reading.needs_labels:
            raise lookup.ambiguity_error("y", "labels")
        return
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        n_invalid = np.count_nonzero(~np.isfinite(labels))
        raise DataError(f"{n_invalid} labels of {recording.origin} are NaN or infinite.")
    recording.events = np.char.strip(as_text(labels))


def _add_trial_origins(recording: Recording, lookup: VariableLookup, reading: Reading) -> None:
    """Set the name of the recording that each trial was cut from, and its onset there in seconds."""
    n_trials = len(recording.signals)
    unusable = "'{}' is not used, because it does not have one value per trial."
    names = lookup.take("recording")
    if names is not None:
        if names.size in (1, n_trials):
            recording.names = names
        else:
            reading.warn(unusable.format("recording"))
    seconds = lookup.take("onset")
    if seconds is not None:
        if seconds.size == n_trials and seconds.dtype.kind in "iuf":
            recording.times = seconds.ravel().astype(float)
        else:
            reading.warn(unusable.format("onset"))


def _add_events(
    recording: Recording,
    labels: np.ndarray | None,
    onsets: np.ndarray | None,
    lookup: VariableLookup,
    reading: Reading,
) -> None:
    """Add the events of a continuous signal, in whichever form the file has them."""
    n_samples = recording.signals.shape[1]
    marker = reading.settings.marker
    if labels is None or (marker and not lookup.has(marker)):  # the trigger is one of the channels
        channel_roles.assign_roles(recording, reading)
    elif labels.ndim == 2:  # MNE's events array
        recording.onsets = labels[:, 0].astype(int)
        recording.events = as_text(labels[:, 2])
        channel_roles.assign_roles(recording, reading, add_events=False)
    elif len(labels) == n_samples:  # a trigger vector
        values = as_text(labels) if labels.dtype.kind == "S" else labels
        channel_roles.assign_roles(recording, reading, trigger=Trigger(lookup.name_of["y"], values))
        if recording.subject is not None and recording.subject.size == n_samples:
            recording.subject = recording.subject.ravel()[recording.onsets]
        if recording.session is not None and recording.session.size == n_samples:
            recording.session = recording.session.ravel()[recording.onsets]
    elif onsets is not None and onsets.size == len(labels):
        first_index = 1 if lookup.path.suffix.lower() == ".mat" else 0
        recording.onsets = onsets.ravel().astype(int) - first_index
        recording.events = as_text(labels)
        channel_roles.assign_roles(recording, reading, add_events=False)
    else:
        raise DataError(
            f"{recording.origin} has a continuous signal of {n_samples} samples, but {len(labels)} "
            "labels. It needs a trigger value for each sample, or each label's sample in a variable 'onsets'."
        )
