"""Bring new data to the form that a model was trained on."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jeeg import schema
from jeeg.data import electrodes
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.loading import load_like
from jeeg.data.preprocessing import filters
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.data.recording import Recording, numbered
from jeeg.data.settings import DataSettings
from jeeg.errors import ConfigError, DataError
from jeeg.trials import UNLABELLED, Trials

log = logging.getLogger("jeeg")

# The model fixes these, or they only chose and cleaned its training trials.
_FIXED = "source channels resample pool whiten scale reject outliers artifacts balance per_class".split()  # noqa: SIM905
_FAR = 100


def changed_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Convert `data.*` keys that describe new data, and refuse those that the model fixes."""
    changes = schema.convert_all(keys, schema.fields_of(DataSettings), "data.")
    if fixed := [key for key in changes if key in _FIXED]:
        raise ConfigError(f"data.{fixed[0]} was settled in training, and cannot change for a prediction.")
    return changes


def checked_stride(value: Any) -> float | None:
    """Convert the seconds between two predictions."""
    stride = schema.convert(value, float | None, "The stride")
    schema.check(stride is None or stride > 0, "The stride", stride, "above 0 seconds")
    return stride


def sliding(settings: DataSettings, shape: Shape, stride: float) -> DataSettings:
    """Return the settings with which a model's window, or its trial, slides."""
    if settings.windows:
        return dataclasses.replace(settings, windows=(settings.windows[0], stride))
    own = (shape.tmin, shape.tmin + shape.n_samples / shape.sfreq)
    return dataclasses.replace(settings, window=settings.window or own)


class NewData(Dataset):
    """A source that is read and prepared as a model's training data were. `keys` replace stored values.

    Windows slide over a continuous recording by the key `stride`, which by default is that of `data.windows`
    unless those were cut from trials. With `slide` off they lie where they would for training.
    """

    def __init__(
        self, source: Any, shape: Shape, settings: DataSettings, keys: Mapping[str, Any], slide: bool = True
    ) -> None:
        changes = changed_keys({key: value for key, value in keys.items() if key != "stride"})
        everyone = dataclasses.replace(settings, subjects=None, sessions=None)
        super().__init__(dataclasses.replace(everyone, **changes))
        windows, self.stride = self.settings.windows, checked_stride(keys.get("stride"))
        if self.stride:
            self.settings = sliding(self.settings, shape, self.stride)
        elif windows and not self.settings.window:
            self.stride = windows[1]
        self.stride = self.stride if slide else None
        self._source = self._wrapped(source, shape, changes) if isinstance(source, np.ndarray) else source
        self.trials = self._read(self.settings, shape)

    def _wrapped(self, array: np.ndarray, shape: Shape, changes: Mapping[str, Any]) -> Trials | Recording:
        settings = self.settings
        rate = settings.sfreq or (None if settings.resample else shape.sfreq * settings.pool)
        if rate is None:
            raise DataError("The model resamples its input, so give the array's rate, as in sfreq=250.")
        X = array[None] if array.ndim == 2 else array
        own = shape.ch_names if X.ndim == 3 and X.shape[1] == len(shape.ch_names) else None
        names = changes.get("ch_names") or own or settings.ch_names
        if array.ndim == 2 and self.stride:
            if len(array) > array.shape[1] or array.dtype.kind not in "fiu":
                raise DataError(f"A continuous array must be (channel, sample) numbers, not {array.shape}.")
            return Recording("The array", array, rate, names or ())
        # As in an .npz file, time starts at the event, unless the array is cut to the model's window already.
        is_cut = X.ndim == 3 and abs(X.shape[2] * shape.sfreq / rate - shape.n_samples) <= 1
        if is_cut and settings.windows and not settings.baseline:  # and so no trials to cut them from
            self.settings = dataclasses.replace(settings, window=None)
        return Trials(X, None, rate, ch_names=names, subject="", name="The array", tmin=shape.tmin * is_cut)

    def _read(self, settings: DataSettings, shape: Shape | None) -> Trials:
        shape = shape or Shape.of(self.trials)
        if settings.resample != self.settings.resample is None and not settings.sfreq:
            settings = dataclasses.replace(settings, sfreq=self.trials.sfreq)  # for a file that gives none
        about = {key: getattr(shape, key) for key in ("ch_names", "sfreq", "n_samples", "classes")}
        return load_like(self._source, settings, select=True, stride=self.stride, **about)


def conform(trials: Trials, like: Shape) -> Trials:
    """Put prepared trials on the channels, the rate and the classes of `like`, and do nothing else."""
    if Shape.of(trials)[:4] == like[:4]:
        return trials
    X, count, samples = trials.X, len(like.ch_names), like.n_samples
    if numbered(count) in (like.ch_names, trials.ch_names) or trials.ch_names == like.ch_names:
        if X.shape[1] != count:
            raise DataError(f"The model takes {count} channels, but {trials.name} has {X.shape[1]}.")
    else:
        X = X[:, electrodes.find(like.ch_names, trials.ch_names, trials.name)]
    if len(X) and trials.sfreq != like.sfreq:
        log.info(f"{trials.name} is resampled from {trials.sfreq:g} Hz to the model's {like.sfreq:g} Hz.")
        X = filters.resampled(X, filters.rate_ratio(trials.sfreq, like.sfreq))
        if abs(X.shape[2] - samples) == 1:  # rounding
            X = np.pad(X, ((0, 0), (0, 0), (0, 1)), mode="edge")[..., :samples]
    if X.shape[2] != samples:
        raise DataError(f"The model takes trials of {samples} samples, but {trials.name} gives {X.shape[2]}.")
    index = [like.classes.index(c) if c in like.classes else UNLABELLED for c in (*trials.classes, None)]
    y = np.array(index)[trials.y]
    if trials.has_target and not like.has_target:
        raise DataError(f"The model predicts classes, but {trials.name} has a number as its target.")
    return trials.replace(X=X, y=y, classes=like.classes, ch_names=like.ch_names, sfreq=like.sfreq)


def check_finite(X: np.ndarray, ch_names: Sequence[str]) -> None:
    """Refuse NaN and infinite values."""
    for i, trial in enumerate(X):
        if not (finite := np.isfinite(trial).all(1)).all():
            raise DataError(f"Trial {i} holds NaN or infinite values, in {ch_names[finite.argmin()]}.")


def check_signals(X: np.ndarray, scaling: Scaling, method: str, ch_names: Sequence[str]) -> None:
    """Refuse what is not finite, and warn of signals whose size points to another unit."""
    check_finite(X, ch_names)
    if method == "none" or not len(X):
        return
    size = np.median(X[:: -(-len(X) // 16)].std(2, dtype=float) * scaling.gain.T)
    # A recording's offsets and artifacts can make the training spread far wider than one trial's.
    if size > _FAR or 0 < size < _FAR**-2:
        log.warning(
            f"These signals are about {size:.2g} times the size of those that the model was trained on, so "
            "its predictions mean little. Check their unit."
        )
