"""Classifiers of responses that follow a flickering or coded stimulus."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import fft, ndimage, optimize
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.pipeline import Pipeline, make_pipeline

from jeeg.baselines.bandpower import tapered_spectrum
from jeeg.baselines.linear import PrevalidatedRidge, calibrate
from jeeg.baselines.steps import PerTrial, f_ratio
from jeeg.baselines.tangent import typical, whitener
from jeeg.errors import ConfigError
from jeeg.ops import TooShortError
from jeeg.schema import check

_SHORTEST = 8


def sub_band_weights(count: int) -> np.ndarray:
    """Return the weights of Chen et al. (2015), which fall from the widest band to the highest."""
    return np.arange(1, count + 1) ** -1.25 + 0.25


class Cosines(PerTrial):
    """Each signal's cosine transform up to `high` Hz. Correlations within a band are those of its part."""

    def __init__(self, sfreq: float, high: float) -> None:
        self.sfreq = sfreq
        self.high = high

    def of(self, x: np.ndarray) -> np.ndarray:
        if x.shape[-1] < _SHORTEST:
            raise TooShortError.for_trials(x.shape[-1], _SHORTEST)
        ramp = np.linspace(-1, 1, x.shape[-1])
        x = x - x.mean(-1, keepdims=True) - (x @ ramp)[..., None] * ramp / (ramp @ ramp)
        return fft.dct(x, norm="ortho")[..., : int(2 * self.high * x.shape[-1] / self.sfreq) + 2]


class Templates(ClassifierMixin, BaseEstimator):
    """Correlate a trial with each class's mean, through task-related components (Nakanishi et al., 2018).

    It takes `Cosines`, and `starts` are the lower edges of the sub-bands, as shares of their range. Every
    class is seen through the filters of all classes, or if `shared` through a few that are fitted to all
    classes at once, which takes far fewer trials.
    """

    def __init__(self, starts: Sequence[float] = (0.0,), shared: bool = False) -> None:
        self.starts = starts
        self.shared = shared

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.classes_, index, counts = np.unique(y, return_inverse=True, return_counts=True)
        means = np.stack([X[index == k].mean(0) for k in range(len(counts))])
        # Frequencies with more noise than most, such as the mains and the slow waves, are turned down.
        noise = ndimage.uniform_filter1d(np.median(((X - means[index]) ** 2).mean(1), axis=0), 3)
        usual = np.median(noise[self._bands(X)[0]])
        self.gain_ = np.sqrt(
            np.divide(usual, noise, out=np.ones_like(noise), where=(noise > usual) & (usual > 0))
        )
        X, means = X * self.gain_, means * self.gain_
        self.filters_ = [self._filters(X[..., at], means[..., at], index) for at in self._bands(X)]
        self.means_ = means - means.mean(0) * (len(counts) > 2)
        self.common_ = means.mean(0) * (len(counts) > 2)
        # Each trial against a mean without it tells how much a difference in correlation is worth.
        own = self.means_[index] + (means[index] - X) / np.maximum(counts[index] - 1, 1)[:, None, None]
        scores = self._scores(X)
        scores[np.arange(len(X)), index] = self._scores(X, own)
        self.prior_ = counts / len(X)
        self.scale_ = calibrate(scores, index, self.prior_)[1]
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return softmax(self.scale_ * self._scores(X * self.gain_) + np.log(self.prior_), axis=1)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(1)]

    def _bands(self, X: np.ndarray) -> list[slice]:
        return [slice(min(int(start * X.shape[-1]), X.shape[-1] - 1), None) for start in self.starts]

    def _filters(self, x: np.ndarray, means: np.ndarray, index: np.ndarray) -> np.ndarray:
        covariances = x @ x.mT
        white, counts = whitener(typical(covariances), 64), np.bincount(index)
        # The covariance between different trials of a class.
        own = np.stack([covariances[index == k].sum(0) for k in range(len(counts))])
        pairs = np.maximum(counts * (counts - 1), 1)[:, None, None]
        between = (
            white @ (counts[:, None, None] ** 2 * (means @ means.mT) - own * (pairs > 1)) / pairs @ white.T
        )
        if self.shared:
            power, vectors = np.linalg.eigh(between.mean(0))
            return (vectors * np.maximum(power, 0) / max(power[-1], 1e-30))[:, -3:].T @ white
        # Only the sum of the filters' outer products matters, and that needs no more rows than channels.
        return np.linalg.qr(np.linalg.eigh(between)[1][..., -1] @ white).R

    def _scores(self, X: np.ndarray, own: np.ndarray | None = None) -> np.ndarray:
        def unit(x: np.ndarray, filters: np.ndarray) -> np.ndarray:
            flat = (filters @ x).reshape(len(x), -1)
            return flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-30)

        total: np.ndarray = np.zeros(1)
        for at, filters, weight in zip(
            self._bands(X), self.filters_, sub_band_weights(len(self.starts)), strict=True
        ):
            trials = unit((X - self.common_)[..., at], filters)
            means = unit((self.means_ if own is None else own)[..., at], filters)
            total = total + weight * (trials @ means.T if own is None else (trials * means).sum(1))
        return total


class Correlations(PerTrial):
    """The squared canonical correlations of a trial with sines at each frequency and its harmonics.

    They are summed over sub-bands that start at `lows` Hz, as in Chen et al. (2015).
    """

    def __init__(
        self, sfreq: float, frequencies: Sequence[float], harmonics: int, lows: Sequence[float]
    ) -> None:
        self.sfreq = sfreq
        self.frequencies = frequencies
        self.harmonics = harmonics
        self.lows = lows

    def of(self, x: np.ndarray) -> np.ndarray:
        time = np.arange(x.shape[-1]) / self.sfreq
        hz, cosines = np.arange(len(time)) * self.sfreq / (2 * len(time)), fft.dct(x, norm="ortho")
        total = np.zeros((len(x), len(self.frequencies)))
        for low, weight in zip(self.lows, sub_band_weights(len(self.lows)), strict=True):
            signals = fft.idct(_orthonormal(cosines * ((hz >= low) & (hz <= 90))), norm="ortho")
            for k, frequency in enumerate(self.frequencies):
                multiples = frequency * np.arange(1, self.harmonics + 1)
                angles = 2 * np.pi * np.outer(multiples[multiples < self.sfreq / 2], time)
                sines = _orthonormal(np.vstack([np.sin(angles), np.cos(angles)]))
                total[:, k] += weight * np.linalg.svd(signals @ sines.T, compute_uv=False)[:, 0] ** 2
        return total


def _orthonormal(x: np.ndarray, ridge: float = 0.0) -> np.ndarray:
    power, vectors = np.linalg.eigh((x @ x.conj().mT).real)
    floor = 1e-9 * power[..., -1:] + ridge * np.median(power, axis=-1, keepdims=True) + 1e-300
    return (vectors / np.sqrt(np.maximum(power, 0) + floor)[..., None, :]).mT @ x


class Strongest(ClassifierMixin, BaseEstimator):
    """Name the class whose frequency correlates best. The training trials tell which class has which.

    A class beyond the frequencies, such as rest, gets a constant score: the threshold that errs least.
    """

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.classes_, index, counts = np.unique(y, return_inverse=True, return_counts=True)
        means = np.stack([X[index == k].mean(0) for k in range(len(counts))]) - X.mean(0)
        self.matched_, self.columns_ = optimize.linear_sum_assignment(means, maximize=True)
        self.prior_ = counts / len(X)
        tried = np.quantile(X.max(1), np.linspace(0, 1, 21))
        self.threshold_ = max(tried, key=lambda level: np.mean(self._scores(X, level).argmax(1) == index))
        self.scale_ = calibrate(self._scores(X, self.threshold_), index, self.prior_)[1]
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return softmax(self.scale_ * self._scores(X, self.threshold_) + np.log(self.prior_), axis=1)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(1)]

    def _scores(self, X: np.ndarray, threshold: float) -> np.ndarray:
        scores = np.full((len(X), len(self.classes_)), threshold)
        scores[:, self.matched_] = X[:, self.columns_]
        return scores


class CorrelationSpectrum(PerTrial):
    """The log of the squared canonical correlation of a trial with a sine, at every frequency in `band`.

    The channels are whitened against the `span` Hz around each frequency, so the background's slope goes.
    """

    def __init__(self, sfreq: float, band: tuple[float, float], span: float = 12.0) -> None:
        self.sfreq = sfreq
        self.band = band
        self.span = span

    def of(self, x: np.ndarray) -> np.ndarray:
        if x.shape[-1] < _SHORTEST:
            raise TooShortError.for_trials(x.shape[-1], _SHORTEST)
        size = fft.next_fast_len(2 * x.shape[-1], real=True)
        hz, spectrum, found = fft.rfftfreq(size, 1 / self.sfreq), tapered_spectrum(x, size), []
        # Whitening needs several times as many frequencies as there are channels.
        span = max(self.span, 2 * x.shape[1] * self.sfreq / x.shape[-1])
        low, high = min(self.band[0], self.sfreq / 8), min(self.band[1], self.sfreq / 2)
        for start in np.arange(low, high, span / 3):
            around = abs(hz - start - span / 6) <= span / 2
            inner = ((hz >= start) & (hz < min(start + span / 3, high)))[around]
            white = _orthonormal(spectrum[..., around], 0.05)[..., inner]
            # The larger eigenvalue of the 2 x 2 products of the real and imaginary parts.
            found.append(((abs(white) ** 2).sum(1) + abs((white**2).sum(1))) / 2)
        return np.log(np.concatenate(found, 1) + 1e-6)


class Telling(TransformerMixin, BaseEstimator):
    """Standardise features, and weight each by how far its F ratio lies above what noise would reach."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        ratios, freedom = f_ratio(X[..., None], y), len(np.unique(y)) - 1
        noise = 1 + 2 * np.sqrt(2 / freedom)
        excess = np.maximum(ratios - min(noise, np.sort(ratios)[-min(len(ratios), 2 * freedom + 2)]), 0)
        self.kept_ = np.flatnonzero(excess) if excess.any() else np.arange(X.shape[1])
        self.weights_ = (np.sqrt(excess + 1e-12) / np.maximum(X.std(0), 1e-12))[self.kept_]
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return X[:, self.kept_] * self.weights_


def trca(
    sfreq: float, lows: tuple[float, ...] = (5.0, 13.0, 21.0), high: float = 80.0, shared: bool = False
) -> Pipeline:
    """Template matching through ensemble task-related components, in sub-bands (Nakanishi et al., 2018)."""
    high = min(high, sfreq / 2)
    starts = tuple(low / high for low in lows if low < 0.8 * high) or (0.0,)
    return make_pipeline(Cosines(sfreq, high), Templates(starts, shared))


def fbcca(
    sfreq: float, frequencies: tuple[float, ...] = (), harmonics: int = 3, sub_bands: int = 3
) -> Pipeline:
    """Filter-bank canonical correlation with sines at the stimuli's frequencies (Chen et al., 2015)."""
    if not frequencies:
        raise ConfigError(
            "fbcca needs the stimuli's frequencies in Hz, in any order: model.frequencies=13,17,21. "
            "The model cca_spectrum finds them itself."
        )
    valid = all(0 < frequency < sfreq / 2 for frequency in frequencies)
    check(valid, "model.frequencies", frequencies, f"above 0 and below {sfreq / 2:g} Hz, half the rate")
    starts = [(k + 0.75) * min(frequencies) for k in range(sub_bands)]
    lows = tuple(low for low in starts if low < min(sfreq / 2, 90) * 0.8)
    return make_pipeline(Correlations(sfreq, frequencies, harmonics, lows), Strongest())


def cca_spectrum(sfreq: float, band: tuple[float, float] = (4.0, 46.0)) -> Pipeline:
    """Canonical correlations with sines at all frequencies, of which training picks the telling ones."""
    check(0 < band[0] < band[1], "model.band", band, "a low and a higher edge in Hz")
    return make_pipeline(CorrelationSpectrum(sfreq, band), Telling(), PrevalidatedRidge())
