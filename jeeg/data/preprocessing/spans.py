"""Spans of time, in samples."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jeeg.data.settings import DataSettings
from jeeg.errors import DataError

# A start and an end, in seconds.
Span: TypeAlias = tuple[float, float]


def to_samples(span: Span, sfreq: float, key: str) -> tuple[int, int]:
    """Return a span's first sample and its length. `key` is the `data.*` key to name if it has no sample."""
    start, end = span
    length = round((end - start) * sfreq)
    if length < 1:
        raise DataError(f"data.{key} is shorter than one sample at {sfreq:g} Hz.")
    return round(start * sfreq), length


def overlap(
    starts: np.ndarray, stops: np.ndarray, spans: Sequence[tuple[int, int]] | np.ndarray
) -> np.ndarray:
    """Mark the intervals from `starts` to `stops` that overlap any of the (start, stop) `spans`."""
    span_starts, span_stops = np.sort(np.reshape(spans, (-1, 2)), axis=0).T
    n_begun = np.searchsorted(span_starts, stops)
    n_ended = np.searchsorted(span_stops, starts, side="right")
    return n_begun > n_ended


def check_stride(stride: float) -> None:
    """Raise if a stride, in samples, is below one by more than rounding."""
    if stride < 1 - 1e-9:
        raise DataError("The stride of data.windows is shorter than one sample.")


def window_starts(n_samples: int, length: int, stride: float) -> np.ndarray:
    """Return the first sample of each window of `length` that fits in `n_samples`.

    Each start is rounded by itself, so that a fractional stride does not drift.
    """
    check_stride(stride)
    max_windows = max(0, int((n_samples - length) / stride) + 2)
    starts = np.round(np.arange(max_windows) * stride).astype(np.int64)
    return starts[starts + length <= n_samples]


def crop_or_pad(X: np.ndarray, n_samples: int) -> np.ndarray:
    """Crop the end of (trial, channel, sample) signals to `n_samples`, or repeat their last sample."""
    n_missing = max(0, n_samples - X.shape[-1])
    return np.pad(X[..., :n_samples], ((0, 0), (0, 0), (0, n_missing)), mode="edge")


class Frame(NamedTuple):
    """All the signal that one trial needs: its `window`, and its `baseline`, which may lie outside that."""

    window: Span
    baseline: Span | None = None

    @classmethod
    def for_sliding(cls, settings: DataSettings, trial_window: Span) -> "Frame":
        """Return the frame of a sliding window: that of `data.windows`, or else that of a trial."""
        if not settings.windows:
            return cls(trial_window, settings.baseline)
        if settings.baseline:
            raise DataError(
                "data.baseline counts from a trial's event, which a sliding window does not have. Remove it, "
                "and take slow drifts out with data.band; or cut trials first, with data.window."
            )
        length, _ = settings.windows
        return cls((0.0, length))

    @property
    def span(self) -> Span:
        """The shortest span that covers the window and the baseline."""
        baseline = self.baseline or self.window
        return min(self.window[0], baseline[0]), max(self.window[1], baseline[1])

    def slices(self, sfreq: float) -> tuple[slice, slice | None]:
        """Return where the window and the baseline lie among the frame's samples."""
        frame_start = round(self.span[0] * sfreq)

        def to_slice(span: Span) -> slice:
            first, length = to_samples(span, sfreq, "windows")
            return slice(first - frame_start, first - frame_start + length)

        return to_slice(self.window), to_slice(self.baseline) if self.baseline else None

    def length(self, sfreq: float) -> int:
        """Return the number of the frame's samples."""
        return max(part.stop for part in self.slices(sfreq) if part is not None)
