"""Estimate the sampling rate, and find pauses, from a timestamp on each sample."""

import itertools
import re
from typing import NamedTuple

import numpy as np

USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 2000, 2048])
MIN_RATE = 20  # Hz; rows that come more slowly are not samples of EEG

_UNITS_PER_SECOND = {"s": 1.0, "sec": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_CLOCK_UNITS = (1, 1e3, 1e6, 1e9)
# Unix times of the years 2001 to 2096.
_MIN_UNIX_TIME = 1e9
_MAX_UNIX_TIME = 4e9

# A clock is "even" if nearly all of its steps are close to the median. Only then can it show a short pause.
_EVEN_STEP_TOLERANCE = 0.4
_MIN_EVEN_SHARE = 0.975
# A jump of up to this many samples is jitter, not a pause.
_MAX_JITTER_EVEN = 4
_MAX_JITTER_UNEVEN = 20
_MAX_JITTER_TICKS = 2.5  # the same, in usual steps of an uneven clock
_CATCH_UP_TICKS = 256  # after a late packet, the clock is back on time within this many ticks


class Timing(NamedTuple):
    """What a clock shows, in its own unit.

    Attributes:
        period: The mean time from one sample to the next.
        breaks: (sample, time lost before it) for each pause or restart.
    """

    period: float
    breaks: list[tuple[int, float]]


def estimate_timing(times: np.ndarray) -> Timing | None:
    """Measure the sampling period and the pauses of a clock.

    A coarse clock, or a device that sends packets, gives many samples the same time. A "tick" is a sample at
    which the time changes. A late tick is a pause only if the following ticks do not catch up.

    Args:
        times: (sample,) timestamps in any unit, with NaN for a missing one.

    Returns:
        The timing, or None if the clock does not advance.
    """
    samples = np.flatnonzero(np.isfinite(times))
    all_steps = np.diff(times[samples])
    changes = np.flatnonzero(all_steps)
    ticks = samples[changes + 1]
    steps = all_steps[changes]
    if len(ticks) < 2 or not (steps > 0).any():
        return None
    usual_step = np.median(steps[steps > 0])
    is_regular = np.abs(steps - usual_step) < _EVEN_STEP_TOLERANCE * usual_step
    is_even = np.sum(is_regular) > _MIN_EVEN_SHARE * len(all_steps)

    def elapsed_without(restarts: np.ndarray) -> np.ndarray:
        return np.cumsum(np.where(restarts, usual_step, steps))

    if is_even:
        is_restart = steps < -_MAX_JITTER_EVEN * usual_step
        rough_period = steps[is_regular].mean()
        max_jitter = _MAX_JITTER_EVEN * rough_period
    else:
        is_restart = steps < -_MAX_JITTER_UNEVEN * usual_step
        rough_period = _median_slope(ticks, elapsed_without(is_restart))
        max_jitter = max(_MAX_JITTER_UNEVEN * rough_period, _MAX_JITTER_TICKS * usual_step)
    if not rough_period > 0:
        return None
    is_restart &= steps < -max_jitter
    elapsed = elapsed_without(is_restart)

    delay = elapsed - ticks * rough_period
    segment_starts = [0]  # indices into `ticks`
    for i in np.flatnonzero(is_restart | (steps > max_jitter)):
        if i == 0:
            delay_before = -samples[0] * rough_period
        else:
            delay_before = delay[max(segment_starts[-1], i - _CATCH_UP_TICKS) : i].min()
        delay_after = delay[i : i + _CATCH_UP_TICKS].min()
        if is_restart[i] or delay_after - delay_before > max_jitter:
            segment_starts.append(int(i))

    period = _mean_period(ticks, elapsed, segment_starts) or float(rough_period)
    samples_per_tick = np.diff(np.r_[samples[0], ticks])
    breaks = [(int(ticks[i]), max(0.0, steps[i] - period * samples_per_tick[i])) for i in segment_starts[1:]]
    return Timing(period, breaks)


def _median_slope(ticks: np.ndarray, elapsed: np.ndarray) -> float:
    """Return the time per sample, measured across many ticks so that jitter averages out."""
    lag = min(max(1, len(ticks) // 8), _CATCH_UP_TICKS)
    return np.median((elapsed[lag:] - elapsed[:-lag]) / (ticks[lag:] - ticks[:-lag]))


def _mean_period(ticks: np.ndarray, elapsed: np.ndarray, segment_starts: list[int]) -> float | None:
    """Return the time per sample within the segments between pauses, or None if they are too short."""
    segments = [
        (elapsed[stop - 1] - elapsed[start], ticks[stop - 1] - ticks[start])
        for start, stop in itertools.pairwise([*segment_starts, len(ticks)])
        if stop > start
    ]
    duration, n_samples = np.array(segments).sum(axis=0)
    return float(duration / n_samples) if duration and n_samples else None


def is_unix_time(seconds: np.ndarray) -> np.ndarray:
    """Return whether each value is a plausible Unix time."""
    return (seconds > _MIN_UNIX_TIME) & (seconds < _MAX_UNIX_TIME)


def units_per_second(name: str, times: np.ndarray, period: float) -> float | None:
    """Return how many of a clock's units make a second, or None if that cannot be known.

    The unit follows from the size of a Unix time, else from the column's name, else from the sampling period.
    """
    typical_time = np.nanmedian(times)
    for units in _CLOCK_UNITS:
        if _MIN_UNIX_TIME <= typical_time / units < _MAX_UNIX_TIME:
            return units
    if match := re.search(r"[\W_](s|sec|ms|us|ns)\W*$", name.lower()):
        return _UNITS_PER_SECOND[match[1]]
    if period == 1:  # either a row number, or milliseconds at 1000 Hz
        return None
    # The units are a factor of 1000 apart, so at most one gives a rate in this range.
    return next((units for units in _CLOCK_UNITS if MIN_RATE <= units / period < 1e3 * MIN_RATE), None)


def round_rate(rate: float) -> float:
    """Round a measured rate to a usual one if that is within 1%, or else to 0.1 Hz."""
    nearest = USUAL_RATES[np.abs(USUAL_RATES - rate).argmin()]
    return float(nearest if abs(nearest / rate - 1) < 0.01 else round(rate, 1))
