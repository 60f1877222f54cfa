"""Repair, reference, filter and resample a continuous recording, and cut trials or windows from it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jeeg.data import buffers
from jeeg.data.preprocessing import channels, filters, quality, spans, units
from jeeg.data.recording import Reading, Recording
from jeeg.windows import Windows


class Continuous:
    """The `chosen` events of a recording. `keep` loses those whose `span`, in samples, cannot be used."""

    def __init__(
        self, recording: Recording, sfreq: float, chosen: np.ndarray, keep: np.ndarray, reading: Reading
    ) -> None:
        self._recording, self._sfreq, self._reading, self.keep = recording, sfreq, reading, keep
        self._onsets = recording.onsets[chosen]
        self._flagged = np.broadcast_to(recording.flagged, len(recording.events))[chosen]
        self._joins = np.unique([at for at, _ in recording.breaks]).astype(int)
        self._ratio = filters.rate_ratio(sfreq, reading.settings.resample)
        self._rate = reading.settings.resample or sfreq

    def trials(self, frame: spans.Frame, picks: list[int], reference: list[int]) -> np.ndarray:
        """Copy a trial around each event."""
        first, length = spans.samples(frame.span, self._sfreq, "window")
        signals = self._cleaned(first, length, picks, reference)
        size = max(signals.size, self.keep.sum() * len(picks) * length)
        self._reading.allow(4 * float(self._ratio) * size, self._recording.origin)
        window = spans.samples(frame.window, self._rate, "window")
        X = buffers.empty((int(self.keep.sum()), len(picks), window[1]))
        for stretch, rows, onsets in self._stretches(signals, first):
            for row, onset in zip(rows, onsets, strict=True):
                moved = round(onset * float(self._ratio))
                X[row] = _around(stretch, moved, window)
                if frame.baseline:
                    before = _around(stretch, moved, spans.samples(frame.baseline, self._rate, "baseline"))
                    X[row] -= np.ascontiguousarray(before).mean(axis=-1, keepdims=True)
        return X

    def windows(self, frame: spans.Frame, picks: list[int], reference: list[int]) -> Any:
        """Point to a window from each event on. At another rate it ends where it did, as a stream's does."""
        length, rate, (up, down) = frame.length(self._sfreq), self._rate, self._ratio.as_integer_ratio()
        signals = self._cleaned(0, length, picks, reference)
        self._reading.allow(4 * float(self._ratio) * signals.size, self._recording.origin)
        pieces: list[np.ndarray] = []
        places = np.zeros((int(self.keep.sum()), 2), np.int64)
        for stretch, rows, onsets in self._stretches(signals, 0):
            starts = -(-(onsets + length) * up // down) - frame.length(rate)
            short = max(0, -int(starts.min()))
            places[rows, 0], places[rows, 1] = len(pieces), starts + short
            pieces.append(np.pad(stretch, ((0, 0), (short, 0)), "edge") if short else stretch)
        if not pieces:
            return np.zeros((0, len(picks), 1))
        X = Windows(pieces, places, frame.length(rate))
        return X.then(lambda x: frame.cut(x, rate)) if frame.baseline else X

    def _cleaned(self, first: int, length: int, picks: list[int], reference: list[int]) -> np.ndarray:
        recording, reading, onsets = self._recording, self._reading, self._onsets
        starts, stops, total = onsets + first, onsets + first + length, recording.signals.shape[1]
        outside = (starts < 0) | (stops > total)
        keep = reading.drop(
            self.keep, outside, "Events dropped because data.window runs outside the recording"
        )
        repeated = ~np.isin(np.arange(len(onsets)), np.unique(onsets, return_index=True)[1])
        keep = reading.drop(keep, repeated, "Events dropped because an earlier one is on the same sample")
        across = np.searchsorted(self._joins, starts, "right") != np.searchsorted(
            self._joins, stops - 1, "right"
        )
        keep = reading.drop(
            keep, across, "Trials dropped because they span a pause or a join in the recording"
        )
        if len(self._joins) and not recording.joined:
            reading.say("A recording has pauses or joins. Each stretch between them is filtered alone.")

        factors = units.to_microvolts(recording, reading)[picks + reference]
        signals = buffers.rows(recording.signals, picks + reference, float)
        damage = quality.repair(signals, self._sfreq, reading)
        keep = reading.drop(
            keep, spans.overlap(starts, stops, damage.gaps), "Trials dropped because of a gap"
        )
        bad = spans.overlap(starts, stops, recording.bad_spans) | spans.overlap(starts, stops, damage.rails)
        self.keep = reading.drop_artifacts(keep, self._flagged | bad)
        if not reference:
            signals *= factors[:, None]
            return signals
        for block in range(0, total, 4096):
            part = signals[:, block : block + 4096]
            part[: len(picks)] = channels.referenced(part, len(picks), factors)
        return buffers.rows(signals, range(len(picks)))

    def _stretches(
        self, signals: np.ndarray, first: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each unbroken stretch that is needed, with the rows and the onsets of the events in it."""
        reading, onsets = self._reading, self._onsets[self.keep]
        borders, piece = (
            [0, *self._joins, signals.shape[1]],
            np.searchsorted(self._joins, onsets + first, "right"),
        )
        for i in np.unique(piece):
            stretch = signals[:, borders[i] : borders[i + 1]]
            stretch = filters.filtered(stretch, self._sfreq, reading, self._recording.origin)
            stretch = filters.resampled(stretch, self._ratio, reading.settings.filter)
            rows = np.flatnonzero(piece == i)
            stretch = buffers.mapped(lambda x: x.astype(np.float32, copy=False), stretch)
            yield stretch, rows, onsets[rows] - borders[i]


def _around(signals: np.ndarray, sample: int, span: tuple[int, int]) -> np.ndarray:
    # Rounding to a new rate can push a trial at the very edge out by one sample.
    begin = max(0, min(sample + span[0], signals.shape[1] - span[1]))
    return signals[:, begin : begin + span[1]]
