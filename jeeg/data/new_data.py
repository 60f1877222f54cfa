"""New data for a trained model: read and preprocessed as its training data were, and checked."""

import dataclasses
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jeeg import schema
from jeeg.data import electrodes
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.loading import input_sfreq, load_for_prediction
from jeeg.data.preprocessing import filters, spans
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.data.purpose import Prediction
from jeeg.data.recording import Recording
from jeeg.data.settings import DataSettings, KeyRole, data_keys
from jeeg.errors import ConfigError, DataError
from jeeg.trials import Trials, class_indices, default_ch_names
from jeeg.windows import TrialArray

log = logging.getLogger("jeeg")

# Limits on the amplitude of new signals over that of the training signals, beyond which the unit is suspect.
# The lower one is wider, because offsets and artifacts can make the training spread far exceed one trial's.
_MAX_AMPLITUDE_RATIO = 100
_MIN_AMPLITUDE_RATIO = 1e-4
_TRIALS_FOR_AMPLITUDE = 16


def parse_overrides(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Convert the `data.*` keys that describe new data, and raise for one that training has fixed."""
    overrides = schema.convert_all(keys, schema.fields_of(DataSettings), "data.")
    fixed = data_keys(KeyRole.FIXED_BY_MODEL | KeyRole.TRAINING_ONLY)
    for key in overrides:
        if key in fixed:
            raise ConfigError(f"data.{key} was settled in training, and cannot change for a prediction.")
    return overrides


def parse_stride(value: Any) -> float | None:
    """Convert and check the seconds between two predictions."""
    stride = schema.convert(value, float | None, "The stride")
    schema.check(stride is None or stride > 0, "The stride", stride, "above 0 seconds")
    return stride


def sliding_settings(settings: DataSettings, shape: Shape, stride: float) -> DataSettings:
    """Return the settings with which a model slides over a continuous signal, `stride` seconds at a time."""
    if settings.windows:
        length, _ = settings.windows
        return dataclasses.replace(settings, windows=(length, stride))
    model_window = (shape.tmin, shape.tmin + shape.n_samples / shape.sfreq)
    return dataclasses.replace(settings, window=settings.window or model_window)


class NewData(Dataset):
    """A source that is read and preprocessed as a model's training data were.

    Args:
        source: What `jeeg.load` takes, or a (trial, channel, sample) or (channel, sample) array.
        shape: The model's input and classes.
        settings: The `data.*` keys of training.
        keys: Overrides of those, and `stride`: the seconds by which windows slide over a continuous
            recording. It defaults to the stride of `data.windows`, unless those were cut from trials.
        slide: If False, windows lie where they would for training, and no notes are logged. This is for
            reading a source a second time, to find out whether it holds training trials.
    """

    def __init__(
        self, source: Any, shape: Shape, settings: DataSettings, keys: Mapping[str, Any], slide: bool = True
    ) -> None:
        overrides = parse_overrides({key: value for key, value in keys.items() if key != "stride"})
        all_subjects = dataclasses.replace(settings, subjects=None, sessions=None)
        settings = dataclasses.replace(all_subjects, **overrides)
        stride = parse_stride(keys.get("stride"))
        if stride:
            settings = sliding_settings(settings, shape, stride)
        elif settings.windows and not settings.window:
            _, stride = settings.windows
        super().__init__(settings)
        self.stride = stride if slide else None
        if isinstance(source, np.ndarray):
            source = self._array_as_source(source, shape, overrides.get("ch_names"))
        self._source = source
        self.trials = self._load(self.settings, shape, verbose=slide)

    def _array_as_source(
        self, array: np.ndarray, shape: Shape, ch_names: Sequence[str] | None
    ) -> Trials | Recording:
        settings = self.settings
        sfreq = input_sfreq(settings, shape.sfreq)
        if sfreq is None:
            raise DataError("The model resamples its input, so give the array's rate, as in sfreq=250.")
        X = array[None] if array.ndim == 2 else array
        if not ch_names:
            has_model_channels = X.ndim == 3 and X.shape[1] == len(shape.ch_names)
            ch_names = shape.ch_names if has_model_channels else settings.ch_names
        if array.ndim == 2 and self.stride:
            if len(array) > array.shape[1] or array.dtype.kind not in "fiu":
                raise DataError(f"A continuous array must be (channel, sample) numbers, not {array.shape}.")
            return Recording("The array", array, sfreq, ch_names or ())

        has_model_length = X.ndim == 3 and abs(X.shape[2] * shape.sfreq / sfreq - shape.n_samples) <= 1
        if has_model_length and settings.windows and not settings.baseline:
            # These are the windows themselves, and not the trials that `data.window` would cut them from.
            self.settings = dataclasses.replace(settings, window=None)
        # As in an .npz file, time starts at the event, unless the array is cut to the model's window already.
        tmin = shape.tmin if has_model_length else 0.0
        return Trials(X, None, sfreq, ch_names=ch_names, subject="", name="The array", tmin=tmin)

    def _read(self, settings: DataSettings, shape: Shape | None) -> Trials:
        only_learner_resamples = settings.resample is not None and self.settings.resample is None
        if only_learner_resamples and not settings.sfreq:
            # A file that states no rate has the rate that it had when it was first read.
            settings = dataclasses.replace(settings, sfreq=self.trials.sfreq)
        return self._load(settings, shape or Shape.of(self.trials), verbose=False)

    def _load(self, settings: DataSettings, shape: Shape, *, verbose: bool) -> Trials:
        model = Prediction(
            tuple(shape.ch_names), tuple(shape.classes), shape.sfreq, shape.n_samples, self.stride
        )
        return load_for_prediction(self._source, settings, model, verbose=verbose)


def conform(trials: Trials, shape: Shape) -> Trials:
    """Bring preprocessed trials to the channels, the rate and the classes of `shape`. Nothing is filtered."""
    if Shape.of(trials)._replace(tmin=shape.tmin) == shape:
        return trials
    X = _on_model_channels(trials, shape.ch_names)
    if len(X) and trials.sfreq != shape.sfreq:
        log.info(f"{trials.name} is resampled from {trials.sfreq:g} Hz to the model's {shape.sfreq:g} Hz.")
        X = filters.resample(X, filters.rate_ratio(trials.sfreq, shape.sfreq))
        if abs(X.shape[2] - shape.n_samples) == 1:  # rounding
            X = spans.crop_or_pad(np.asarray(X), shape.n_samples)
    if X.shape[2] != shape.n_samples:
        raise DataError(
            f"The model takes trials of {shape.n_samples} samples, but {trials.name} gives {X.shape[2]}."
        )
    if trials.has_target and not shape.has_target:
        raise DataError(f"The model predicts classes, but {trials.name} has a number as its target.")
    y = class_indices(trials, shape.classes)
    return trials.replace(X=X, y=y, classes=shape.classes, ch_names=shape.ch_names, sfreq=shape.sfreq)


def _on_model_channels(trials: Trials, ch_names: tuple[str, ...]) -> TrialArray:
    """Match channels by name, or by position if the trials or the model have no names."""
    either_is_unnamed = default_ch_names(len(ch_names)) in (ch_names, trials.ch_names)
    if not either_is_unnamed and trials.ch_names != ch_names:
        return trials.X[:, electrodes.find(ch_names, trials.ch_names, trials.name)]
    if trials.X.shape[1] != len(ch_names):
        raise DataError(
            f"The model takes {len(ch_names)} channels, but {trials.name} has {trials.X.shape[1]}."
        )
    return trials.X


def check_finite(X: TrialArray, ch_names: Sequence[str]) -> None:
    """Raise a `DataError` that names the first trial and channel with a NaN or infinite value."""
    for i, trial in enumerate(X):
        finite = np.isfinite(trial).all(axis=1)
        if not finite.all():
            raise DataError(f"Trial {i} holds NaN or infinite values, in {ch_names[finite.argmin()]}.")


def check_signals(X: TrialArray, scaling: Scaling, method: str, ch_names: Sequence[str]) -> None:
    """Raise for values that are not finite, and warn if the amplitude suggests another unit.

    Args:
        X: (trial, channel, sample) preprocessed signals, before scaling.
        scaling: The scaling that the model has learnt.
        method: `data.scale`. With "none" the training amplitude is unknown.
        ch_names: The channel names, for the message.
    """
    check_finite(X, ch_names)
    if method == "none" or not len(X):
        return
    sample = X[:: math.ceil(len(X) / _TRIALS_FOR_AMPLITUDE)]
    ratio = np.median(sample.std(axis=2, dtype=float) * scaling.gain.T)
    if ratio > _MAX_AMPLITUDE_RATIO or 0 < ratio < _MIN_AMPLITUDE_RATIO:
        log.warning(
            f"These signals are about {ratio:.2g} times the size of those that the model was trained on, so "
            "its predictions mean little. Check their unit."
        )
