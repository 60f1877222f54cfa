"""The steps on merged trials: average reference, rolling mean, pooling, choice of trials, whitening."""

import functools

import numpy as np

from jeeg.data import channel_types
from jeeg.data.preprocessing import rejection, whitening
from jeeg.data.preprocessing.channels import is_average
from jeeg.data.preprocessing.events import BINARY, NO_DIGIT
from jeeg.data.preprocessing.filters import in_blocks
from jeeg.data.recording import Reading
from jeeg.errors import DataError
from jeeg.trials import Trials
from jeeg.windows import Windows


def finish(trials: Trials, reading: Reading) -> Trials:
    """Apply the steps that the settings ask for."""
    settings = reading.settings
    for key in ("smooth", "pool"):
        if getattr(settings, key) > trials.X.shape[-1]:
            raise DataError(f"data.{key} is more than the {trials.X.shape[-1]} samples of a trial.")
    if is_average(settings.reference):
        eeg = np.array([channel_types.kind_of(name) == "eeg" for name in trials.ch_names])
        if eeg.sum() < 2:
            raise DataError("data.reference=average needs two or more EEG channels.")
        average = functools.partial(in_blocks, lambda x: x - eeg[:, None] * x[:, eeg].mean(1, keepdims=True))
        X = trials.X
        trials = trials.replace(X=X.across_channels(average) if isinstance(X, Windows) else average(X))
    if settings.smooth > 1:
        trials = trials.replace(X=in_blocks(lambda x: rolling_mean(x, settings.smooth), trials.X))
    if settings.pool > 1:
        pooled = in_blocks(lambda x: pool(x, settings.pool, settings.pooling), trials.X)
        trials = trials.replace(X=pooled, sfreq=trials.sfreq / settings.pool)
    if settings.outliers == "paper":
        trials = _without_digit_outliers(trials, reading)
    if settings.balance or settings.per_class:
        trials = _balanced(trials, reading)
    if settings.task == "binary_by_code":
        trials = trials.replace(y=[BINARY.get(label, label) for label in trials.labels], classes=None)
    if settings.whiten == "spectrum":
        flat = in_blocks(lambda x: whitening.flat_spectrum(x, trials.sfreq, settings.band), trials.X)
        trials = trials.replace(X=flat)
    elif settings.whiten == "channels":
        trials = trials.replace(X=in_blocks(whitening.uncorrelated, trials.X))
    if settings.align:
        reading.say(
            "Euclidean alignment has read the unlabelled signals of every session, test ones included."
        )
        reading.allow(trials.X.nbytes, "The aligned trials")
        trials = trials.replace(X=_aligned(trials), aligned=True)
    return trials


def rolling_mean(x: np.ndarray, width: int) -> np.ndarray:
    """Average each sample with the `width - 1` before it, or as many as there are."""
    sums = np.cumsum(x, axis=-1)
    sums[..., width:] = sums[..., width:] - sums[..., :-width]
    return sums / np.minimum(np.arange(1, x.shape[-1] + 1), width)


def pool(x: np.ndarray, width: int, how: str) -> np.ndarray:
    """Reduce each `width` samples to their maximum or mean; a remainder is dropped."""
    groups = x[..., : x.shape[-1] // width * width].reshape(*x.shape[:-1], -1, width)
    return groups.max(axis=-1) if how == "max" else groups.mean(axis=-1)


def _without_digit_outliers(trials: Trials, reading: Reading) -> Trials:
    rest = np.isin(trials.labels, NO_DIGIT)
    keep = rest | rejection.within_mean_extremes(*rejection.extremes(trials.X, np.arange(len(trials))))
    reading.warn(
        f"data.outliers=paper dropped {np.count_nonzero(~keep)} trials, from the digit classes only and "
        "before the split. That can give the label away, so scores may be too high."
    )
    if not keep.any():
        raise DataError("data.outliers=paper leaves no trial. Set data.outliers=keep.")
    return trials.take(keep)


def _balanced(trials: Trials, reading: Reading) -> Trials:
    """Draw the same trials whatever the seed, so that every run sees one dataset."""
    members = [np.flatnonzero(trials.y == label) for label in np.unique(trials.y)]
    most = min(reading.settings.per_class or len(trials), len(trials))
    most = min(most, *map(len, members)) if reading.settings.balance else most
    rng = np.random.default_rng(0)
    keep = np.sort(np.concatenate([rng.permutation(group)[:most] for group in members]))
    reading.say(f"At most {most} trials of each class were drawn: {len(keep)} of {len(trials)}.")
    return trials.take(keep)


def _aligned(trials: Trials) -> np.ndarray:
    """He and Wu (2020): whiten each subject's session by its mean covariance."""
    X = np.empty(trials.X.shape, np.float32)
    groups = np.unique(np.c_[trials.subject, trials.session], axis=0, return_inverse=True)[1].ravel()
    for group in range(groups.max() + 1):
        members = np.flatnonzero(groups == group)
        covariance = np.zeros((len(trials.ch_names),) * 2)
        for i in members:
            trial = trials.X[i].astype(float)
            covariance += trial @ trial.T / (len(members) * trial.shape[1])
        power, directions = np.linalg.eigh(covariance)
        live = power > 1e-10 * power.max()  # an average reference or a flat channel takes a direction away
        whitener = directions[:, live] / np.sqrt(power[live]) @ directions[:, live].T
        for i in members:
            X[i] = whitener @ trials.X[i]
    return X
