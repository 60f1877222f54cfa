"""Print the benchmark's Markdown, and collect its speed-ups and failed cases for the summary at the end."""

import contextlib
import traceback

import numpy as np

_FLOOR_ROWS = []
_FAILURES = []


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*("---" for _ in cells))


def print_paragraph(text):
    print(f"\n{text}", flush=True)


def median_and_range(values, digits=0):
    """Format values as "median (minimum-maximum)", or a single value as itself."""
    spec = f",.{digits}f"
    if len(values) == 1:
        return format(values[0], spec)
    return f"{np.median(values):{spec}} ({min(values):{spec}}-{max(values):{spec}})"


def record_speedup(description, speedup, floor, goal=None, *, missing=()):
    """Add a row to the summary's table of floors.

    A speed-up that lacks some of its networks, named in `missing`, is not compared with its floor.
    """
    if missing:
        names = ", ".join(missing) if len(missing) < 4 else f"{len(missing)} networks"
        status = f"{floor}; not judged, without {names}"
    elif speedup >= floor:
        status = f"{floor}"
    else:
        status = f"{floor} MISSED"
    _FLOOR_ROWS.append((description, f"{speedup:.2f}", status, goal or ""))


@contextlib.contextmanager
def catch_failure(*cells):
    """Turn an exception into a FAILED row that starts with `cells`, so that the other cases still run."""
    try:
        yield
    except Exception as error:
        traceback.print_exc()
        reason = f"{type(error).__name__}: {error}".splitlines()[0].replace("|", "/")
        _FAILURES.append(f"{' '.join(map(str, cells))}: {reason}")
        print_row(*cells, "FAILED")


def print_summary():
    """Print the recorded speed-ups and failures. Return the exit status: 1 if a case failed, else 0."""
    if _FLOOR_ROWS:
        print_paragraph("## Floors")
        print_header("What", "Times as fast", "Floor", "Goal")
        for cells in _FLOOR_ROWS:
            print_row(*cells)
    if _FAILURES:
        print_paragraph("## Failures\n\n" + "\n".join(f"- {failure}" for failure in _FAILURES))
    return 1 if _FAILURES else 0
