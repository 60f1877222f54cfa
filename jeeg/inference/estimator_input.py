"""Convert the `X` of a scikit-learn estimator to `Trials`: an array, MNE `Epochs` or `Trials`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jeeg.data import electrodes
from jeeg.data.loading import log_notes
from jeeg.data.preprocessing import channels
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.inference.target_formats import target_format
from jeeg.targets import Regression
from jeeg.trials import UNLABELLED, Trials

# MNE's types of brain channels. A trigger channel holds the labels, and eye channels can give them away.
_BRAIN_CHANNEL_TYPES = ("eeg", "csd", "ecog", "seeg", "dbs", "mag", "grad")


class EstimatorInput(NamedTuple):
    """An estimator's `X`, with the (trial,) labels or numbers that it carries and its rate, where known."""

    trials: Trials
    y: np.ndarray | None
    sfreq: float | None


def read_input(
    X: Any, sfreq: float | None, ch_names: Sequence[str] | None, settings: DataSettings
) -> EstimatorInput:
    """Convert an array, `Epochs` or `Trials`. `sfreq` and `ch_names` are the estimator's arguments."""
    if isinstance(X, Trials):
        return EstimatorInput(X, _y_of_trials(X), X.sfreq)
    # scikit-learn's splitters pass Epochs on as a list of single epochs.
    parts = list(X) if isinstance(X, list | tuple) else [X]
    if parts and all(map(_is_epochs, parts)):
        return _read_epochs(parts, sfreq, ch_names, settings)
    placeholder_sfreq = 1.0  # Trials need a rate, even for a model that does not
    trials = Trials(np.asarray(X), y=None, sfreq=sfreq or placeholder_sfreq, ch_names=ch_names, name="X")
    return EstimatorInput(trials, y=None, sfreq=sfreq)


def _y_of_trials(trials: Trials) -> np.ndarray | None:
    target = trials.target_type
    # A missing number is NaN, which the regressor reports. A missing label would pass for a class named ''.
    if not isinstance(target, Regression) and (trials.y == UNLABELLED).any():
        return None
    return target_format(target).true_values(trials)


def _is_epochs(value: Any) -> bool:
    """Recognise MNE `Epochs` without importing MNE, which is slow."""
    return hasattr(value, "get_data") and hasattr(value, "events")


def _read_epochs(
    parts: list[Any], sfreq: float | None, ch_names: Sequence[str] | None, settings: DataSettings
) -> EstimatorInput:
    first = parts[0]
    epochs_sfreq = first.info["sfreq"]
    if sfreq and not np.isclose(sfreq, epochs_sfreq):
        raise DataError(f"sfreq is {sfreq:g}, but the Epochs are at {epochs_sfreq:g} Hz. Leave sfreq out.")
    picks = list(ch_names or _usable_channels(first, settings))
    if not picks:
        raise DataError("The Epochs have no EEG channel. Set the channels' types, or name them in ch_names.")
    reading = Reading(settings)
    signals = np.concatenate([_signals_of_epochs(part, picks, reading) for part in parts])
    log_notes(reading.notes)
    if settings.eog_regression is True:
        picks = channels.with_eog_names(picks, first.get_channel_types(picks))
    event_codes = np.concatenate([part.events[:, 2] for part in parts])
    trials = Trials(signals, y=None, sfreq=epochs_sfreq, ch_names=picks, name="X", tmin=first.tmin)
    return EstimatorInput(trials, event_codes, epochs_sfreq)


def _signals_of_epochs(epochs: Any, picks: list[str], reading: Reading) -> np.ndarray:
    signals = epochs.get_data(picks=picks, verbose="error")
    return np.asarray(channels.interpolate_marked(signals, picks, epochs.info["bads"], "X", reading))


def _usable_channels(epochs: Any, settings: DataSettings) -> list[str]:
    """Return the good brain channels, and those that cleaning repairs or regresses out."""
    types = (*_BRAIN_CHANNEL_TYPES, "eog") if settings.eog_regression is True else _BRAIN_CHANNEL_TYPES
    usable = []
    for name, channel_type in zip(epochs.info["ch_names"], epochs.get_channel_types(), strict=True):
        is_wanted = channel_type in types or electrodes.is_among(name, settings.named_eog)
        is_interpolated = settings.interpolate_bads and channel_type == "eeg"
        if is_wanted and (is_interpolated or name not in epochs.info["bads"]):
            usable.append(name)
    return usable
