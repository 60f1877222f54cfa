"""The preprocessing steps in their order: one list for files, `Trials` in memory and live streams.

    1. SIGNAL_STEPS   on a contiguous signal    unit and reference, notch, band, resample
    2. cut_epoch      at each event or window   window, baseline
    3. trim           on each recording's trials
    4. TRIAL_STEPS    on all trials, merged     average reference, smooth, pool, subsampling, whiten, align

The `data.*` keys with the role `PREPROCESSING` set the steps up. `continuous`, `epoched` and `data.streaming`
differ only in how they get the signal and find the trials in it.

To add a step, add its key to `DataSettings`, define it in `signal_steps` or `trial_steps`, and list it here.
"""

from collections.abc import Callable

import numpy as np

from jeeg.data import buffers
from jeeg.data.preprocessing import signal_steps, trial_steps
from jeeg.data.preprocessing.signal_steps import SignalInfo, SignalStep
from jeeg.data.recording import Reading
from jeeg.trials import Trials
from jeeg.windows import TrialArray, Windows

# Each returns what the settings ask for: no `SignalStep`, one, or several.
SIGNAL_STEPS: tuple[Callable[[SignalInfo, Reading], list[SignalStep]], ...] = (
    signal_steps.reference,
    signal_steps.notch,
    signal_steps.band_pass,
    signal_steps.resample,
)

# Each returns the trials unchanged unless the settings ask for it.
TRIAL_STEPS: tuple[Callable[[Trials, Reading], Trials], ...] = (
    trial_steps.average_reference,
    trial_steps.smooth,
    trial_steps.pool,
    trial_steps.drop_digit_outliers,
    trial_steps.subsample_classes,
    trial_steps.group_digits,
    trial_steps.whiten,
    trial_steps.align,
)


def _signal_steps(info: SignalInfo, reading: Reading) -> list[SignalStep]:
    return [step for build in SIGNAL_STEPS for step in build(info, reading)]


def apply_signal_steps(X: np.ndarray, info: SignalInfo, reading: Reading) -> np.ndarray:
    """Apply `SIGNAL_STEPS`, and return float32 signals of the kept channels at the new rate.

    Args:
        X: (trial, channel, sample) epochs, or one (channel, sample) segment, which is overwritten.
        info: The rates and the channels.
        reading: The settings, and where notes go.
    """
    for step in _signal_steps(info, reading):
        X = step.apply(X)
    if X.dtype == np.float32:
        return X
    return buffers.map_rows(lambda x: x.astype(np.float32), X)


def streaming_signal_steps(info: SignalInfo, reading: Reading) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Return `SIGNAL_STEPS` as functions of successive (channel, sample) chunks, which keep their state."""
    return [step.for_stream() for step in _signal_steps(info, reading)]


def cut_epoch(x: np.ndarray, window: slice, baseline: slice | None) -> np.ndarray:
    """Return the `window` of (..., sample) signals, minus their mean over the `baseline` if there is one."""
    if baseline is None:
        return x[..., window]
    return x[..., window] - x[..., baseline].mean(axis=-1, keepdims=True)


def trim(X: TrialArray, n_samples: int | None) -> TrialArray:
    """Keep the first `n_samples` of each trial, or all if that is None."""
    if n_samples is None:
        return X
    if isinstance(X, Windows):
        return X.map(lambda x: x[..., :n_samples])
    return buffers.map_rows(lambda x: x[..., :n_samples], X)


def apply_trial_steps(trials: Trials, reading: Reading) -> Trials:
    """Apply `TRIAL_STEPS`."""
    for step in TRIAL_STEPS:
        trials = step(trials, reading)
    return trials
