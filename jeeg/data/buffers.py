"""Large arrays whose memory is returned to the system block by block, as a step consumes them.

A plain NumPy step holds its input and its output at once. Here the input shrinks while the output grows, so
loading and filtering peak at about 1.2 times the size of the signals, against 2.2 to 3.2 times without this
module (`python scripts/benchmark_data.py --only=band`).

Only arrays that `empty` made inside the current `releasing()` block are ever released, never a user's. Small
arrays, and all arrays on systems without `madvise`, are ordinary ones.
"""

import contextlib
import contextvars
import math
import mmap
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jeeg.windows import TrialArray

BLOCK_VALUES = 2**19
MIN_RELEASABLE_BYTES = 2**22
MAX_FLOAT64_VALUES = 2**24  # a recording with more is long, and stays in float32 if it is stored no finer

# The memory maps that `empty` has made in the current `releasing()` block; None outside one.
_RELEASABLE: contextvars.ContextVar[weakref.WeakSet[mmap.mmap] | None] = contextvars.ContextVar(
    "releasable", default=None
)


@contextlib.contextmanager
def releasing() -> Iterator[None]:
    """In this block, an array passed to `release`, `discard`, `blocks` and the like is used up."""
    token = _RELEASABLE.set(weakref.WeakSet())
    try:
        yield
    finally:
        _RELEASABLE.reset(token)


def empty(shape: Sequence[int], dtype: Any = np.float32) -> np.ndarray:
    """Like `np.empty`, but a large array made inside `releasing()` can be released."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    releasable = _RELEASABLE.get()
    if releasable is None or n_bytes < MIN_RELEASABLE_BYTES or not hasattr(mmap, "MADV_DONTNEED"):
        return np.empty(shape, dtype)
    memory = mmap.mmap(-1, n_bytes, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    releasable.add(memory)
    return np.ndarray(shape, dtype, buffer=memory)


def _memory_behind(X: TrialArray) -> mmap.mmap | None:
    """Return the memory map that `X` is a view of, if it may be released."""
    base: Any = X
    while isinstance(base, np.ndarray):
        base = base.base
    return base if isinstance(base, mmap.mmap) and base in (_RELEASABLE.get() or ()) else None


def _releasable_memory(X: TrialArray) -> mmap.mmap | None:
    """Return the memory map behind `X`, if it may be released and `X` covers all of it in order."""
    memory = _memory_behind(X)
    if memory is None or not isinstance(X, np.ndarray):
        return None
    return memory if X.flags.c_contiguous and X.nbytes == len(memory) else None


def discard(view: np.ndarray) -> None:
    """Release the memory pages that lie wholly within a view, such as `X[3]` or `X[:, :1000]`."""
    memory = _memory_behind(view)
    if memory is None or view.nbytes < mmap.PAGESIZE:
        return
    if view.flags.c_contiguous:
        offset = view.ctypes.data - np.frombuffer(memory, np.uint8).ctypes.data
        start = math.ceil(offset / mmap.PAGESIZE) * mmap.PAGESIZE
        stop = (offset + view.nbytes) // mmap.PAGESIZE * mmap.PAGESIZE
        if stop > start:
            memory.madvise(mmap.MADV_DONTNEED, start, stop - start)
    elif view.ndim > 1:
        for row in view:
            discard(row)


def detach(view: np.ndarray) -> np.ndarray:
    """Move a part of a releasable array into an array of its own, which the next step can release."""
    if _memory_behind(view) is None or _releasable_memory(view) is not None:
        return view
    result = empty(view.shape, view.dtype)
    for i, row in enumerate(view):
        result[i] = row
        discard(row)
    return result


def release(X: TrialArray, stop: int) -> None:
    """Return the memory of `X[:stop]` to the system, if `X` can be released. Those rows are then lost."""
    memory = _releasable_memory(X)
    if memory is None:
        return
    n_pages = X[:stop].nbytes // mmap.PAGESIZE
    if n_pages:
        memory.madvise(mmap.MADV_DONTNEED, 0, n_pages * mmap.PAGESIZE)


def _rows_per_block(X: TrialArray) -> int:
    return max(1, BLOCK_VALUES // max(1, math.prod(X.shape[1:])))


def blocks(X: TrialArray) -> Iterator[slice]:
    """Yield slices of the first axis, and release each block when the next one is asked for."""
    n_rows = _rows_per_block(X)
    for start in range(0, len(X), n_rows):
        yield slice(start, start + n_rows)
        release(X, start + n_rows)


def map_rows(
    function: Callable[[np.ndarray], np.ndarray], X: TrialArray, *, always_in_blocks: bool = False
) -> np.ndarray:
    """Return `function(X)`, for a function that treats the rows of the first axis independently.

    It works in blocks if `X` can be released, or with `always_in_blocks`, which bounds temporary arrays.
    """
    if not len(X) or not (always_in_blocks or _releasable_memory(X)):
        return function(np.asanyarray(X))
    result = None
    for block in blocks(X):
        output = function(X[block])
        if result is None:
            result = empty((len(X), *output.shape[1:]), output.dtype)
        result[block] = output
    assert result is not None
    return result


def take_rows(X: np.ndarray, index: Sequence[int] | np.ndarray, dtype: Any = None) -> np.ndarray:
    """Return a copy of `X[index]`, and release `X` on the way."""
    result = empty((len(index), *X.shape[1:]), dtype or X.dtype)
    # For each position in `index`, the lowest row that a later position reads.
    lowest_still_needed = np.minimum.accumulate(np.r_[index, len(X)][::-1])[::-1][1:].astype(int)
    n_rows = _rows_per_block(X)
    last_position = {row: position for position, row in enumerate(index)}
    has_large_rows = n_rows == 1 and _releasable_memory(X) is not None
    for position, row in enumerate(index):
        result[position] = X[row]
        if has_large_rows and position == last_position[row]:  # an earlier row may still be needed
            discard(X[row])
        if (position + 1) % n_rows == 0:
            release(X, lowest_still_needed[position])
    release(X, len(X))
    return result
