"""The bands, channels and time spans whose importance is measured, and a `Dataset` with one of them altered.

Every alteration is `X + part.of(replacement - X)`: the part comes from the replacement, and the rest stays.
"""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.trials import Trials

_BAND_WIDTH_HZ = 2.0
_NARROW_BANDS_BELOW_HZ = 65  # above the mains frequencies, each band is wider than the one before
_BAND_GROWTH = 1.15
_WIDE_BAND_EDGES_HZ = (0, 4, 8, 13, 30, 45)
_MAX_TIME_SPANS = 20
# The letters that begin a channel's name in the 10-5 system.
_REGIONS = {
    "frontal": ("fp", "af", "afp", "aff", "f"),
    "central": ("ffc", "fc", "fcc", "c", "ccp", "cp"),
    "temporal": ("fft", "ft", "ftt", "t", "ttp", "tp"),
    "parietal": ("cpp", "tpp", "p"),
    "occipital": ("ppo", "po", "poo", "o", "oi", "i"),
}


class Part(NamedTuple):
    """A part of the signal.

    Attributes:
        kind: `band`, `wide_band`, `channel`, `region` or `time`.
        name: What tables call it.
        of: `of(x, trials)` returns this part of (trial, channel, sample) signals that are like `trials`.
        start, stop: Its range in Hz or seconds, without `stop` itself. NaN for channels.
    """

    kind: str
    name: str
    of: Callable[[np.ndarray, Trials], np.ndarray]
    start: float = math.nan
    stop: float = math.nan


def list_parts(trials: Trials, highest_sfreq: float) -> list[Part]:
    """List every part of these trials, with bands up to half of `highest_sfreq`."""
    seconds = trials.X.shape[2] / trials.sfreq
    nyquist = highest_sfreq / 2
    parts = _bands("band", _narrow_band_edges(seconds, nyquist), nyquist)
    parts += _bands("wide_band", list(_WIDE_BAND_EDGES_HZ), nyquist)
    if len(trials.ch_names) > 1:
        for name in trials.ch_names:
            parts.append(Part("channel", name, functools.partial(_on_channels, [name])))
    for region, prefixes in _REGIONS.items():
        pattern = re.compile(rf"({'|'.join(prefixes)})(\d+h?|z)", re.IGNORECASE)
        names = [name for name in trials.ch_names if pattern.fullmatch(name)]
        if 1 < len(names) < len(trials.ch_names):
            parts.append(Part("region", region, functools.partial(_on_channels, names)))
    return parts + _time_spans(_time_edges(trials.tmin, seconds, trials.sfreq))


def _narrow_band_edges(seconds: float, nyquist: float) -> list[float]:
    width = max(_BAND_WIDTH_HZ, math.ceil(1 / seconds))  # a short trial cannot resolve narrow bands
    edges = [0.0, width / 2]  # odd edges put 50 and 60 Hz in the middle of a band
    while edges[-1] < nyquist:
        last = edges[-1]
        edges.append(last + width if last < _NARROW_BANDS_BELOW_HZ else math.ceil(last * _BAND_GROWTH))
    return edges


def _bands(kind: str, edges: list[float], nyquist: float) -> list[Part]:
    edges = [*(edge for edge in edges if edge < nyquist), nyquist]
    return [
        Part(kind, f"{low:.4g} to {high:.4g} Hz", functools.partial(_in_band, low, high), low, high)
        for low, high in itertools.pairwise(edges)
    ]


def _time_edges(tmin: float, seconds: float, sfreq: float) -> list[float]:
    """Cut a trial at the multiples of a round step, so that the event is at an edge."""
    shortest = max(seconds / _MAX_TIME_SPANS, 2 / sfreq)
    decade = 10.0 ** math.floor(math.log10(shortest))
    step = next(factor * decade for factor in (1, 2, 2.5, 5, 10) if factor * decade >= shortest)
    # Rounding leaves out an edge that is within half a step of either end.
    multiples = range(round(tmin / step) + 1, round((tmin + seconds) / step))
    return [round(edge, 6) for edge in (tmin, *(k * step for k in multiples), tmin + seconds)]


def _time_spans(edges: list[float]) -> list[Part]:
    fade = (edges[-1] - edges[0]) / (len(edges) - 1) / 2
    inner = itertools.pairwise([-math.inf, *edges[1:-1], math.inf])  # nothing fades at a trial's ends
    parts = []
    for (start, stop), fade_at in zip(itertools.pairwise(edges), inner, strict=True):
        name = f"{round(start, 3):g} to {round(stop, 3):g} s"
        parts.append(Part("time", name, functools.partial(_in_time_span, *fade_at, fade), start, stop))
    return parts


def _in_band(low: float, high: float, x: np.ndarray, trials: Trials) -> np.ndarray:
    # The cosine transform mirrors a trial at its ends, so a drift leaks less than in a Fourier transform.
    frequencies = np.arange(x.shape[2]) * trials.sfreq / (2 * x.shape[2])
    return fft.idct(fft.dct(x) * ((low <= frequencies) & (frequencies < high)))


def _on_channels(names: list[str], x: np.ndarray, trials: Trials) -> np.ndarray:
    return x * np.isin(trials.ch_names, names)[:, None]


def _in_time_span(start: float, stop: float, fade: float, x: np.ndarray, trials: Trials) -> np.ndarray:
    # A step at the ends of the span would add power at all frequencies. So each trial keeps its own offset,
    # and the span fades in and out over `fade` seconds.
    times = trials.tmin + np.arange(x.shape[2]) / trials.sfreq
    after_start, after_stop = np.sin(np.pi * np.clip((times - [[start], [stop]]) / fade, -0.5, 0.5)) / 2
    return (x - x.mean(axis=2, keepdims=True)) * (after_start - after_stop).astype(np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class Alteration:
    """Replaces a part of each trial.

    Attributes:
        part: What is replaced.
        donors: (trial,) the trial from which each takes that part. With None the part is removed, which
            leaves each channel's mean over all trials.
    """

    part: Part
    donors: np.ndarray | None

    def __call__(self, trials: Trials) -> Trials:
        X = np.asarray(trials.X)
        replacement = X.mean(axis=(0, 2), keepdims=True) if self.donors is None else X[self.donors]
        return trials.replace(X=X + self.part.of(replacement - X, trials))


class MappedDataset(Dataset):
    """Applies a function to the trials of `data`, in whichever band and rate a decoder asks for them.

    Attributes:
        highest_sfreq: The highest sampling rate that has been asked for.
    """

    def __init__(self, data: Dataset, function: Callable[[Trials], Trials]) -> None:
        self._data = data
        self._function = functools.cache(function)  # `data` returns the same object for the same view
        self.highest_sfreq = 0.0
        super().__init__(data.settings, self._function(data.trials))

    def prepared(self, preparation: Preparation, shape: Shape | None = None) -> Trials:
        view = self._function(self._data.prepared(preparation, shape))
        self.highest_sfreq = max(self.highest_sfreq, view.sfreq)
        return view


def subset(data: Dataset, index: np.ndarray) -> MappedDataset:
    """Return the trials in `index` as a `Dataset`, whose signals are arrays even if they were windows."""
    return MappedDataset(data, lambda trials: trials.take(index).replace(X=np.asarray(trials.X[index])))
