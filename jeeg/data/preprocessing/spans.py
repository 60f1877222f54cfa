"""Spans of time, in samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jeeg.data.settings import DataSettings
from jeeg.errors import DataError


def samples(span: tuple[float, float], sfreq: float, key: str) -> tuple[int, int]:
    """Return a span's first sample and its length."""
    if (length := round((span[1] - span[0]) * sfreq)) < 1:
        raise DataError(f"data.{key} is shorter than one sample at {sfreq:g} Hz.")
    return round(span[0] * sfreq), length


def overlap(
    starts: np.ndarray, stops: np.ndarray, spans: Sequence[tuple[int, int]] | np.ndarray
) -> np.ndarray:
    """Mark those from `starts` to `stops` that share a sample with one of the (start, stop) `spans`."""
    begins, ends = np.sort(np.reshape(spans, (-1, 2)), axis=0).T
    return np.searchsorted(begins, stops) > np.searchsorted(ends, starts, side="right")


def strides(room: int, length: int, stride: float) -> np.ndarray:
    """Return the starts of the windows that fit in `room` samples. A stride's fraction does not add up."""
    if stride < 1 - 1e-9:
        raise DataError("The stride of data.windows is shorter than one sample.")
    starts = np.round(np.arange(max(0, int((room - length) / stride) + 2)) * stride).astype(np.int64)
    return starts[starts + length <= room]


class Frame(NamedTuple):
    """The stretch of signal that one sliding window reads: the `window`, and its `baseline` if it has one."""

    window: tuple[float, float]
    baseline: tuple[float, float] | None = None

    @classmethod
    def of(cls, settings: DataSettings, window: tuple[float, float]) -> "Frame":
        """`window` is what a trial covers, where `data.windows` is not set."""
        if not settings.windows:
            return cls(window, settings.baseline)
        if settings.baseline:
            raise DataError(
                "data.baseline counts from a trial's event, which a sliding window does not have. Remove it, "
                "and take slow drifts out with data.band; or cut trials first, with data.window."
            )
        return cls((0.0, settings.windows[0]))

    @property
    def span(self) -> tuple[float, float]:
        baseline = self.baseline or self.window
        return min(self.window[0], baseline[0]), max(self.window[1], baseline[1])

    def _part(self, span: tuple[float, float], sfreq: float, key: str) -> slice:
        first, count = samples(span, sfreq, key)
        first -= round(self.span[0] * sfreq)
        return slice(first, first + count)

    def length(self, sfreq: float) -> int:
        """Count the samples that are read."""
        return max(self._part(span, sfreq, "windows").stop for span in self if span)

    def cut(self, x: np.ndarray, sfreq: float) -> np.ndarray:
        """Take the window out of (..., sample) frames."""
        window = x[..., self._part(self.window, sfreq, "windows")]
        if self.baseline is None:
            return window
        return window - x[..., self._part(self.baseline, sfreq, "baseline")].mean(-1, keepdims=True)
