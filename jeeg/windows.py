"""`Windows`: overlapping windows held as indices into their signals, so that the overlap costs no memory.

`Trials.X` is a `TrialArray`, which is a NumPy array or `Windows`. Code in jeeg relies only on what both have:

    X.shape, X.nbytes, len(X)      the size, as if it were one array
    X[i], X[index], for x in X     one trial, some trials, or each in turn, as NumPy arrays
    np.asarray(X)                  all trials, which for `Windows` is a copy
    select(X, index), held_bytes(X), held_arrays(X), map_channels(X, function)

`_ArrayConveniences` adds arithmetic and ndarray's methods for users. Those copy every window.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# Maps (trial, channel, sample) signals to others, and treats each trial independently.
TrialFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Windows that take no more than this as one array may simply be copied.
MAX_COPY_BYTES = 2**27

_BLOCK_VALUES = 2**19


class _ArrayConveniences(NDArrayOperatorsMixin):
    """Lets a user's program treat `Windows` as a read-only array: `2 * X`, `np.abs(X)`, `X.mean(0)`."""

    ndim = 3
    dtype = np.dtype(np.float32)
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if any(isinstance(out, Windows) for out in kwargs.get("out", ())):
            raise TypeError("Windows share their samples, so cannot be changed in place. Use np.asarray.")
        arrays = [np.asarray(x) if isinstance(x, Windows) else x for x in inputs]
        return getattr(ufunc, method)(*arrays, **kwargs)

    if not TYPE_CHECKING:  # so that mypy reports any use of these attributes inside jeeg

        def __getattr__(self, name):
            if name.startswith("_") or not hasattr(np.ndarray, name):
                raise AttributeError(name)
            if callable(getattr(np.ndarray, name)):  # copy when the method is called, not on `hasattr`
                return lambda *args, **kwargs: getattr(np.asarray(self), name)(*args, **kwargs)
            return getattr(np.asarray(self), name)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Windows(_ArrayConveniences):
    """Read-only (window, channel, sample) float32 signals. Indexing copies only the windows asked for.

    Attributes:
        signals: Contiguous (channel, sample) signals, of any lengths.
        places: (window, 2): the index of each window's signal, and its first sample in that signal.
        length: The samples that are read for each window, before `steps`.
        steps: The functions that are applied, in order, whenever windows are read.
        shape: The shape of all windows, after `steps`.
    """

    signals: Sequence[np.ndarray]
    places: np.ndarray
    length: int
    steps: tuple[TrialFunction, ...] = ()
    shape: tuple[int, ...] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        if self.steps:
            window_shape = self._read(self.places[:1]).shape[1:]
        else:
            window_shape = (len(self.signals[0]), self.length)
        object.__setattr__(self, "shape", (len(self.places), *window_shape))

    @property
    def nbytes(self) -> int:
        """The memory that a copy of all windows would take."""
        return self.dtype.itemsize * self.size

    @property
    def held_bytes(self) -> int:
        """The memory that the signals take."""
        return sum(signal.nbytes for signal in self.signals)

    def __len__(self) -> int:
        return len(self.places)

    def __repr__(self) -> str:
        return f"<Windows of shape {self.shape}; np.asarray makes a copy of {self.nbytes / 1e6:,.1f} MB>"

    def _read(self, places: np.ndarray) -> np.ndarray:
        x = np.empty((len(places), len(self.signals[0]), self.length), np.float32)
        for row, (signal, start) in enumerate(places.tolist()):
            x[row] = self.signals[signal][:, start : start + self.length]
        for step in self.steps:
            x = step(x)
        return x

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield all windows, as (window, channel, sample) arrays of a few at a time."""
        per_block = max(1, _BLOCK_VALUES // (len(self.signals[0]) * self.length))
        for start in range(0, len(self), per_block):
            yield self._read(self.places[start : start + per_block])

    def __iter__(self) -> Iterator[np.ndarray]:
        for block in self.blocks():
            yield from block

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        array = np.empty(self.shape, dtype or np.float32)
        start = 0
        for block in self.blocks():
            array[start : start + len(block)] = block
            start += len(block)
        return array

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, *rest = key if isinstance(key, tuple) else (key,)
        if isinstance(rows, int | np.integer):
            return self._read(self.places[[int(rows)]])[(0, *rest)]
        rest_is_basic = all(index is ... or isinstance(index, slice | int) for index in rest)
        if isinstance(rows, slice) or (np.ndim(rows) == 1 and rest_is_basic):
            return np.asarray(self.select(rows))[(slice(None), *rest)]
        return np.asarray(self)[key]

    def select(self, index: Any) -> "Windows":
        """Return the windows that an index array, a mask or a slice selects, without copying signals."""
        return dataclasses.replace(self, places=self.places[index])

    def map(self, function: TrialFunction) -> "Windows":
        """Return windows to which `function` is applied lazily, each time that they are read."""
        return dataclasses.replace(self, steps=(*self.steps, function))


TrialArray: TypeAlias = np.ndarray | Windows


def select(X: TrialArray, index: np.ndarray) -> TrialArray:
    """Return the trials that an index array or a mask selects. `Windows` stay `Windows`."""
    return X.select(index) if isinstance(X, Windows) else X[index]


def held_arrays(X: TrialArray) -> Sequence[np.ndarray]:
    """Return the arrays that are in memory: an array itself, or the signals behind `Windows`."""
    return X.signals if isinstance(X, Windows) else [X]


def held_bytes(X: TrialArray) -> int:
    """Return the memory that `X` takes."""
    return sum(array.nbytes for array in held_arrays(X))


def map_channels(X: TrialArray, function: TrialFunction) -> TrialArray:
    """Apply a linear map of the channels, such as a re-reference.

    For `Windows` it is applied once, to the signals, so it must commute with their `steps`.
    """
    if isinstance(X, Windows):
        return dataclasses.replace(X, signals=[function(signal[None])[0] for signal in X.signals])
    return function(X)


def concatenate(parts: Sequence[Windows]) -> Windows:
    """Join windows that have the same shape and the same steps."""
    signals: list[np.ndarray] = []
    places = []
    for part in parts:
        places.append(part.places + np.array([len(signals), 0]))
        signals.extend(part.signals)
    return dataclasses.replace(parts[0], signals=signals, places=np.concatenate(places))
