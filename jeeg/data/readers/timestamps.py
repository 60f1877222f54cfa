"""The rate and the pauses that a time stamp on each sample gives."""

import re
from typing import NamedTuple

import numpy as np

USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 2000, 2048])
_UNITS = {"s": 1.0, "sec": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
SLOWEST = 20  # Hz; rows that come more slowly are not samples of EEG
_JITTER = 20  # samples
_SPAN = 256  # samples in which a late packet's followers have caught up


class Pace(NamedTuple):
    """The mean step of a clock, and the (sample, time lost before it) of each pause or restart."""

    step: float
    breaks: list[tuple[int, float]]


def pace(times: np.ndarray) -> Pace | None:
    """Measure a clock, in its own unit. A delay that is not made up for is a pause."""
    rows = np.flatnonzero(np.isfinite(times))
    times = times[rows]
    ticks = np.flatnonzero(np.diff(times)) + 1  # a coarse clock, or a packet, gives many rows one time
    if len(ticks) < 2:
        return None
    at, steps = rows[ticks], np.diff(times)[ticks - 1]
    if not (steps > 0).any():
        return None
    usual = np.median(steps[steps > 0])
    regular = np.abs(steps - usual) < 0.4 * usual
    # Only a clock that is even can show that a few samples are missing.
    even = np.sum(regular) > 0.975 * (len(times) - 1)
    restarts = steps < -(4 if even else _JITTER) * usual
    now = np.cumsum(np.where(restarts, usual, steps))
    width = min(max(1, len(at) // 8), _SPAN)
    rough = (
        steps[regular].mean()
        if even
        else np.median((now[width:] - now[:-width]) / (at[width:] - at[:-width]))
    )
    if not rough > 0:
        return None
    limit = 4 * rough if even else max(_JITTER * rough, 2.5 * usual)
    restarts &= steps < -limit  # else jitter
    now = np.cumsum(np.where(restarts, usual, steps))
    lag, found = now - at * rough, [0]
    for i in np.flatnonzero(restarts | (steps > limit)):
        before = lag[max(found[-1], i - _SPAN) : i].min() if i else -rows[0] * rough
        if restarts[i] or lag[i : i + _SPAN].min() - before > limit:
            found.append(int(i))
    bounds = list(zip(found, [*found[1:], len(at)], strict=True))
    spans = np.array([(now[b - 1] - now[a], at[b - 1] - at[a]) for a, b in bounds if b > a]).sum(axis=0)
    step = float(spans[0] / spans[1]) if spans.all() else float(rough)
    rows_between = np.diff(np.r_[rows[0], at])
    return Pace(step, [(int(at[i]), max(0.0, steps[i] - step * rows_between[i])) for i in found[1:]])


def per_second(name: str, times: np.ndarray, step: float) -> float | None:
    """Return how many of a clock's units make a second: by a Unix time's size, its name, or else its pace."""
    size = np.nanmedian(times)
    if unix := [unit for unit in (1, 1e3, 1e6, 1e9) if 1e9 <= size / unit < 4e9]:
        return unix[0]
    if named := re.search(r"[\W_](s|sec|ms|us|ns)\W*$", name.lower()):
        return _UNITS[named[1]]
    if step == 1:  # a row number, or milliseconds at 1000 Hz: no way to tell
        return None
    return next((unit for unit in (1, 1e3, 1e6, 1e9) if SLOWEST <= unit / step < 1e3 * SLOWEST), None)


def rounded(rate: float) -> float:
    """Return the usual rate that a measured one is within 1% of, or else the measured one."""
    nearest = USUAL_RATES[np.abs(USUAL_RATES - rate).argmin()]
    return float(nearest if abs(nearest / rate - 1) < 0.01 else round(rate, 1))
