"""Stack a MATLAB cell array that holds a matrix for each trial."""

from typing import Any

import numpy as np

from jeeg.data.recording import Reading
from jeeg.errors import DataError


def as_matrices(value: Any) -> list[np.ndarray] | None:
    """Return the cells of a cell array of numeric matrices or vectors, or None for any other variable."""
    is_object_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    if not (isinstance(value, list) or is_object_array) or len(value) < 2:
        return None
    cells = list(value)
    if not all(
        isinstance(cell, np.ndarray) and cell.dtype.kind in "iuf" and cell.ndim <= 2 for cell in cells
    ):
        return None
    return cells if max(cell.size for cell in cells) > 1 else None


def stack_trials(cells: list[np.ndarray], n_names: int, origin: str, reading: Reading) -> np.ndarray:
    """Return (trial, channel, sample) signals. `n_names` is the number of channel names, or 0.

    Trials of different lengths are cropped to the shortest, or for sliding windows padded with NaN.
    """
    if empty := [i + 1 for i, cell in enumerate(cells) if not cell.size]:
        raise DataError(f"Cell {empty[0]} of the trials in {origin} is empty. Remove it, and its label.")
    trials = [np.atleast_2d(cell) for cell in cells]
    if cells[0].ndim == 2 and _channel_axis(trials, n_names, origin, reading) == 1:
        trials = [trial.T for trial in trials]
    if len({len(trial) for trial in trials}) > 1:
        raise DataError(f"The trials of {origin} differ in their number of channels. See data.axes.")
    lengths = [trial.shape[1] for trial in trials]
    shortest, longest = min(lengths), max(lengths)
    if reading.settings.windows and not reading.settings.window:
        reading.check_size(np.float64().itemsize * len(trials) * len(trials[0]) * longest, origin)
        padded = np.full((len(trials), len(trials[0]), longest), np.nan)
        for row, trial in zip(padded, trials, strict=True):
            row[:, : trial.shape[1]] = trial
        return padded
    if shortest < longest:
        reading.warn(
            f"The trials of {origin} have up to {longest} samples, and were cropped to the shortest, "
            f"{shortest}. data.windows would use all of each."
        )
    return np.stack([trial[:, :shortest] for trial in trials])


def _channel_axis(trials: list[np.ndarray], n_names: int, origin: str, reading: Reading) -> int:
    given = [axis for axis in reading.settings.axes or () if axis != "trial"]
    if len(given) == 2:
        return given.index("channel")
    shapes = np.array([trial.shape for trial in trials])
    candidates = [axis for axis in (0, 1) if (shapes[:, axis] == shapes[0, axis]).all()]
    candidates = [axis for axis in candidates if shapes[0, axis] == n_names] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise DataError(f"The trials of {origin} differ in both of their axes, so neither can be channels.")
    if shapes[0, 0] == shapes[0, 1]:
        raise DataError(
            f"The trials of {origin} are square, so the order of their axes is ambiguous. Set it, as in "
            "data.axes=trial,channel,sample."
        )
    reading.guess("axes", "The shorter axis of each cell is taken as the channels. Override with data.axes.")
    return int(shapes[0].argmin())
