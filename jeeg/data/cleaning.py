"""`data.interpolate_bads` and `data.eog_regression`: fit them, and apply them to a `Dataset`.

Each trial is multiplied by one matrix, which interpolates its bad channels, restores the average reference
and regresses the eye channels out. That commutes with filtering and resampling, so it serves every learner's
band and rate. It does not commute with whitening, which therefore waits until here.
"""

import dataclasses
import math
from collections import Counter
from typing import Any

import numpy as np

from jeeg import windows
from jeeg.data import electrodes
from jeeg.data.channel_types import type_from_name
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.new_data import conform
from jeeg.data.preprocessing import bad_channels, channels, trial_steps
from jeeg.data.preprocessing.bad_channels import Thresholds
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.trials import Trials

# The regression is fitted on evenly spaced training trials with at most this many values, to bound memory.
_MAX_REGRESSION_VALUES = 2**25
# Eye channels whose covariance has a smaller ratio of eigenvalues are linearly dependent, up to rounding.
_MIN_EIGENVALUE_RATIO = 1e-10
_MAX_LISTED_CHANNELS = 8


@dataclasses.dataclass(frozen=True)
class Cleaning:
    """What one run has learnt about its channels. Equal values clean alike.

    Attributes:
        ch_names: The channels before cleaning.
        eog: Those that are regressed out.
        bads: Those that are interpolated in every trial.
        reference: `data.reference`.
        thresholds: The rule that finds further bad channels in each trial, if any.
        coefficients: (kept channel, eye channel), as `coef_` of MNE's `EOGRegression`.
    """

    ch_names: tuple[str, ...]
    eog: tuple[str, ...]
    bads: tuple[str, ...]
    reference: tuple[str, ...]
    thresholds: Thresholds | None = None
    coefficients: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def fit(cls, training: Trials, settings: DataSettings) -> "Cleaning":
        """Learn the thresholds, and then the regression of the interpolated signals. No label is read."""
        bads = _spelt_as_in(training, settings.named_bads, "interpolate_bads")
        cleaning = cls(training.ch_names, _eye_channels(training, settings), bads, settings.reference or ())
        if not cleaning.kept:
            raise DataError("data.eog_regression leaves no channel for the model. Name fewer.")
        if settings.interpolate_bads:
            channels.check_interpolation(cleaning._names(cleaning._scalp), bads)
        if settings.finds_bads:
            thresholds = bad_channels.fit_thresholds(training.X, cleaning._scalp)
            cleaning = dataclasses.replace(cleaning, thresholds=thresholds)
        if cleaning.eog:
            step = math.ceil(training.X.size / _MAX_REGRESSION_VALUES)
            cleaning = dataclasses.replace(cleaning, coefficients=cleaning._regress(training.X[::step]))
        return cleaning

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Cleaning":
        """Undo `dataclasses.asdict` and a round trip through JSON."""
        ch_names, eog, bads, reference = (tuple(stored[k]) for k in ("ch_names", "eog", "bads", "reference"))
        thresholds = Thresholds(*map(float, stored["thresholds"])) if stored["thresholds"] else None
        coefficients = tuple(tuple(map(float, row)) for row in stored["coefficients"])
        return cls(ch_names, eog, bads, reference, thresholds, coefficients)

    @property
    def kept(self) -> tuple[str, ...]:
        """The channels that the model sees."""
        if not self.eog:
            return self.ch_names
        return tuple(name for name in self.ch_names if name not in self.eog and type_from_name(name) != "eog")

    def find_bads(self, X: windows.TrialArray) -> np.ndarray:
        """Return a (trial, channel) mask of what is interpolated."""
        named = np.isin(self.ch_names, self.bads)
        bads = np.tile(named, (len(X), 1))
        if self.thresholds is None:
            return bads
        scalp = self._scalp
        # A channel that is the reference is flat by design.
        is_reference = np.array([electrodes.is_among(name, self.reference) for name in self._names(scalp)])
        bads[:, scalp] |= bad_channels.find_bads(X, scalp, self.thresholds) & ~is_reference
        n_good = len(scalp) - bads.sum(axis=1)
        bads[n_good < max(len(scalp) / 2, channels.MIN_CHANNELS_TO_INTERPOLATE)] = named
        return bads

    def apply(self, trials: Trials, bads: np.ndarray, settings: DataSettings) -> Trials:
        """Clean trials of any band and rate, given their `find_bads`. `settings` limit the memory."""
        regression = np.eye(len(self.ch_names))[self._indices(self.kept)]
        if self.eog:
            regression[:, self._indices(self.eog)] -= self.coefficients
        patterns, pattern_of_trial = np.unique(bads, axis=0, return_inverse=True)
        matrices = [(regression @ self._interpolation(bad)).astype(np.float32) for bad in patterns]
        if len(matrices) == 1:  # overlapping windows need no copy then
            X = windows.map_channels(trials.X, lambda x: matrices[0] @ x)
        else:
            Reading(settings).check_size(trials.X.nbytes, "The trials with interpolated channels")
            X = np.empty((len(trials), len(self.kept), trials.X.shape[2]), np.float32)
            for i, trial in enumerate(trials.X):
                X[i] = matrices[pattern_of_trial[i]] @ trial
        return trials.replace(X=X, ch_names=self.kept)

    def describe_bads(self, bads: np.ndarray) -> str:
        """Name the channels of a (trial, channel) mask that are interpolated most often."""
        counts = Counter(self._names(np.nonzero(bads)[1].tolist()))
        listed = [f"{name} in {count}" for name, count in counts.most_common(_MAX_LISTED_CHANNELS)]
        if len(counts) > len(listed):
            listed.append(f"{len(counts) - len(listed)} other channels in fewer")
        return f"{', '.join(listed) or 'no channel in any'} of {len(bads)}"

    @property
    def _scalp(self) -> list[int]:
        """The channels that take part in interpolation. They include an Fp1 that serves as an eye channel."""
        return [
            i
            for i, name in enumerate(self.ch_names)
            if type_from_name(name) == "eeg" and (name not in self.eog or electrodes.is_electrode(name))
        ]

    def _names(self, indices: list[int]) -> list[str]:
        return [self.ch_names[i] for i in indices]

    def _indices(self, names: tuple[str, ...]) -> list[int]:
        return [self.ch_names.index(name) for name in names]

    def _interpolation(self, is_bad: np.ndarray) -> np.ndarray:
        """Return the (channel, channel) matrix that repairs one trial."""
        matrix = np.eye(len(self.ch_names))
        if is_bad.any():
            scalp = self._scalp
            weights = channels.interpolation_matrix(self._names(scalp), is_bad[scalp])
            if channels.is_average(self.reference):  # the old average holds the bad channels' noise
                weights -= weights.mean(axis=0)
            matrix[np.ix_(scalp, scalp)] = weights
        return matrix

    def _regress(self, X: np.ndarray) -> tuple[tuple[float, ...], ...]:
        import mne

        signals = np.array(X, float)
        for trial, is_bad in zip(signals, self.find_bads(X), strict=True):
            if is_bad.any():
                trial[:] = self._interpolation(is_bad) @ trial
        eyes = self._indices(self.eog)
        centred = signals[:, eyes] - signals[:, eyes].mean(axis=2, keepdims=True)
        eigenvalues = np.linalg.eigvalsh(np.tensordot(centred, centred, axes=([0, 2], [0, 2])))
        if eigenvalues[0] <= _MIN_EIGENVALUE_RATIO * eigenvalues[-1]:
            raise DataError(
                f"data.eog_regression cannot use {', '.join(self.eog)}: one is flat, or follows from the "
                "others. Name the channels to use."
            )
        # As "misc" channels, they keep the reference that they have. For "eeg", MNE demands a new one.
        epochs = mne.EpochsArray(signals, mne.create_info(len(self.ch_names), 1.0, "misc"), verbose="error")
        regression = mne.preprocessing.EOGRegression(
            self._indices(self.kept), picks_artifact=eyes, proj=False
        )
        return tuple(map(tuple, regression.fit(epochs).coef_.tolist()))


class CleanedData(Dataset):
    """The trials of `original` after `cleaning`: all of them, or those in `index`.

    Attributes:
        bads: The (trial, channel) mask of what is interpolated. It is found once, in the shared band.
    """

    def __init__(self, original: Dataset, cleaning: Cleaning, index: np.ndarray | None = None) -> None:
        super().__init__(original.settings)
        self._original = original
        self._cleaning = cleaning
        self._index = index
        shared = self._select(original.trials)
        self.bads = cleaning.find_bads(shared.X)
        self.trials = self.prepared(Preparation.of(self.settings))

    def prepared(self, preparation: Preparation, shape: Shape | None = None) -> Trials:
        key = preparation.band, preparation.resample, preparation.whiten
        if key not in self._views:
            # With the shared value of `whiten` the original does not whiten: see `trial_steps.whiten`.
            unwhitened = dataclasses.replace(preparation, whiten=self.settings.whiten)
            original_shape = shape._replace(ch_names=self._cleaning.ch_names) if shape else None
            trials = self._select(self._original.prepared(unwhitened, original_shape))
            trials = self._cleaning.apply(trials, self.bads, self.settings)
            whitening = DataSettings(band=preparation.band, whiten=preparation.whiten)
            self._views[key] = trial_steps.whiten(trials, Reading(whitening))
        return self._views[key]

    def _select(self, trials: Trials) -> Trials:
        if self._index is not None:
            trials = trials.take(self._index)
        return conform(trials, Shape.of(trials)._replace(ch_names=self._cleaning.ch_names))


def _eye_channels(trials: Trials, settings: DataSettings) -> tuple[str, ...]:
    if settings.eog_regression is not True:
        return _spelt_as_in(trials, settings.named_eog, "eog_regression")
    names = tuple(name for name in trials.ch_names if type_from_name(name) == "eog")
    if not names:
        raise DataError(
            f"data.eog_regression finds no eye channel in {trials.name}. If there are some, list them in "
            "data.channels too, or pass eog=True to jeeg.load. If not, name the channels nearest to the "
            "eyes, as in data.eog_regression=Fp1,Fp2."
        )
    return names


def _spelt_as_in(trials: Trials, names: tuple[str, ...], key: str) -> tuple[str, ...]:
    indices = electrodes.find(names, trials.ch_names, f"data.{key}: {trials.name}")
    return tuple(trials.ch_names[i] for i in sorted(set(indices)))
