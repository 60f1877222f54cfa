"""Progress of long work: an estimate of the time left, and a progress bar for notebooks."""

import functools
import html
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

# Called with the fraction of the work that is done, and a description of the current step.
Progress = Callable[[float, str], None]

_MIN_SECONDS_BETWEEN_REDRAWS = 0.2


def format_duration(seconds: float) -> str:
    """Format a duration as "45 s", "12 min" or "2.5 h"."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 100 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


class _Measurement(NamedTuple):
    time: float
    fraction: float


class EtaEstimator:
    """Estimates the time left from the speed since progress first advanced, which excludes compilation."""

    def __init__(self) -> None:
        self._first: _Measurement | None = None
        self._first_advance: _Measurement | None = None

    def update(self, fraction: float) -> str:
        """Record the fraction that is done, and return ", 3 min left", or "" if there is no estimate."""
        now = _Measurement(time.monotonic(), fraction)
        reference = self._first_advance or self._first
        if reference is None or fraction < reference.fraction:  # new work has begun
            self._first = now
            self._first_advance = None
            return ""
        if fraction == reference.fraction:
            return ""
        if self._first_advance is None:
            self._first_advance = now
            return ""
        if fraction >= 1:
            return ""
        seconds_left = (now.time - reference.time) * (1 - fraction) / (fraction - reference.fraction)
        return f", {format_duration(seconds_left)} left"


def _ipython_shell() -> Any:
    # IPython is not a dependency, but a notebook has already imported it.
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None


def in_notebook() -> bool:
    """Tell whether this process is a Jupyter kernel."""
    return getattr(_ipython_shell(), "kernel", None) is not None


@functools.lru_cache(maxsize=1)
def _display_handle(execution_count: int) -> Any:
    """Return one output area per notebook cell, so that the many fits of a grid search share one bar."""
    return sys.modules["IPython"].display.display({"text/plain": ""}, raw=True, display_id=True)


@contextmanager
def notebook_bar(name: str = "") -> Iterator[Progress | None]:
    """Show a progress bar in a notebook, and clear it when the block ends.

    Args:
        name: Shown before the description of each step.

    Yields:
        The `progress(fraction, text)` callback, or None outside a notebook.
    """
    if not in_notebook():
        yield None
        return
    display = _display_handle(_ipython_shell().execution_count)
    prefix = f"{name}: " if name else ""
    eta = EtaEstimator()
    last_redraw = -math.inf

    def draw(fraction: float, text: str) -> None:
        caption = f"{fraction:.0%} {prefix}{text}"
        bar = f'<progress value="{fraction:.3f}" style="width: 14em; vertical-align: middle"></progress>'
        line = f'<div class="tex2jax_ignore mathjax_ignore">{bar} {html.escape(caption)}</div>'
        display.update({"text/plain": caption, "text/html": line}, raw=True)

    def progress(fraction: float, text: str) -> None:
        nonlocal last_redraw
        time_left = eta.update(fraction)
        if fraction == 1 or time.monotonic() - last_redraw >= _MIN_SECONDS_BETWEEN_REDRAWS:
            last_redraw = time.monotonic()
            draw(fraction, text + time_left)

    draw(0, "starting")
    try:
        yield progress
    finally:
        display.update({"text/plain": "", "text/html": ""}, raw=True)
