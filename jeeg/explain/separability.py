"""Where the classes differ: in which band, at which time, and on which channel."""

import dataclasses
import re

import numpy as np
from scipy import fft, special

from jeeg.baselines.bandpower import EDGES, bands_between
from jeeg.trials import Trials

SLOW, WAVEFORM = "slow waves", "the waveform"
_SPANS, _VALUES, _ALPHA = 8, 2**24, 0.01
_NEAR_THE_EYES = re.compile(r"Fp.*|AF.*|F([5-9]|10)|FT([7-9]|10)|T(9|10)|.*EOG.*", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False)
class Separation:
    """The share of each measure's variance that the class explains within a subject, beyond chance.

    Attributes:
        measures: `SLOW` (the mean of a span), `WAVEFORM` (the rest of it), and the log power of each band.
        edges: Of the spans, in seconds.
        shares: (measure, channel, span).
        peaks: (measure, channel): the share in the best span or, for a power, in the whole trial if that is
            more. A short span holds few cycles of a narrow band, so its power there is mostly noise.
        threshold: What the largest share would pass by chance once in a hundred.
    """

    measures: tuple[str, ...]
    ch_names: tuple[str, ...]
    edges: np.ndarray
    shares: np.ndarray
    peaks: np.ndarray
    threshold: float

    @property
    def strongest(self) -> int:
        """The measure with the largest share."""
        return int(self.peaks.max(1).argmax())

    def span(self, measure: int) -> tuple[float, float]:
        """Return when a measure has at least half of its largest share."""
        course = self.shares[measure].max(0)
        strong = np.flatnonzero(course >= course.max() / 2)
        return float(self.edges[strong[0]]), float(self.edges[strong[-1] + 1])

    def channels(self, measure: int, most: int = 5) -> list[str]:
        """Return where a measure has at least half of its largest share, strongest first."""
        peaks = self.peaks[measure]
        return [self.ch_names[i] for i in np.argsort(-peaks)[:most] if peaks[i] >= peaks.max() / 2]

    @property
    def may_be_eyes(self) -> bool:
        """Whether much of the difference is in slow waves, and these are strongest beside the eyes."""
        slow = self.peaks[0].max()
        strong = slow > max(self.threshold, self.peaks.max() / 2)
        return bool(strong and _NEAR_THE_EYES.fullmatch(self.channels(0)[0]))


def separation(trials: Trials, index: np.ndarray) -> Separation:
    """Measure it on the trials in `index`, or on as many of them as are quick to read."""
    most = max(_VALUES // trials.X[0].size, 8 * len(trials.classes))
    index = np.sort(np.random.default_rng(0).permutation(index)[:most])
    x, y, subject = np.asarray(trials.X[index]), trials.y[index], trials.subject[index]
    samples = x.shape[2]
    edges = np.unique(np.arange(_SPANS + 1) * samples // _SPANS)
    # The class may act otherwise in each subject, so each has means of their own.
    cell = np.unique(np.c_[subject, y], axis=0, return_inverse=True)[1].ravel()
    owner = np.unique(subject, return_inverse=True)[1]
    between, within = cell.max() - owner.max(), len(x) - cell.max() - 1

    def means(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges).astype(np.float32)

    def share(values: np.ndarray, by_span: bool = False) -> np.ndarray:
        total, left = (_scatter(values, groups) for groups in (owner, cell))
        total, left = (means(total), means(left)) if by_span else (total, left)
        ratio = np.divide(
            left / max(within, 1), total / max(between + within, 1), out=np.ones_like(left), where=total > 0
        )
        return np.maximum(1 - ratio, 0) * (within > 0)

    level = means(x)
    found = {
        SLOW: np.maximum(share(level), share(level - level[..., :1])),
        WAVEFORM: share(x - np.repeat(level, np.diff(edges), axis=-1), by_span=True),
    }
    peaks = [each.max(1) for each in found.values()]
    cosines, hz = fft.dct(x - x.mean(-1, keepdims=True)), np.arange(samples) * trials.sfreq / (2 * samples)
    for low, high in bands_between(EDGES, trials.sfreq, samples) if trials.sfreq > 2 * EDGES[0] else ():
        power = means(fft.idct(cosines * ((hz >= low) & (hz < high))) ** 2)
        spans = found[f"the power at {low:g} to {high:g} Hz"] = share(np.log(power + 1e-20))
        peaks.append(np.maximum(spans.max(1), share(np.log(power.mean(-1) + 1e-20))))
    shares = np.array(list(found.values()))
    f = special.fdtri(max(between, 1), max(within, 1), 1 - _ALPHA / shares.size)
    threshold = between * (f - 1) / (between * f + within) if between else 1.0
    return Separation(
        tuple(found),
        trials.ch_names,
        trials.tmin + edges / trials.sfreq,
        shares,
        np.array(peaks),
        float(threshold),
    )


def _scatter(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Sum the squares about each group's mean."""
    parts = (values[groups == k] for k in range(groups.max() + 1))
    return np.sum([len(part) * part.var(0, dtype=float) for part in parts], axis=0)
