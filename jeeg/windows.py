"""Windows as indices into the signals that they overlap, so that an overlap costs no memory."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

Step = Callable[[np.ndarray], np.ndarray]

_VALUES_AT_ONCE = 2**19
SMALL = 2**27  # bytes; so many are as well copied


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Windows(NDArrayOperatorsMixin):
    """A read-only (window, channel, sample) array of float32. Indexing copies the windows asked for.

    Attributes:
        signals: Unbroken (channel, sample) signals, of any lengths.
        places: For each window, the number of its signal and its first sample there.
        steps: What is done to windows as they are read. Each treats every window alone.
    """

    signals: Sequence[np.ndarray]
    places: np.ndarray
    length: int
    steps: tuple[Step, ...] = ()

    ndim = 3
    dtype = np.dtype(np.float32)

    def __post_init__(self) -> None:
        one = self._read(self.places[:1]).shape[1:] if self.steps else (len(self.signals[0]), self.length)
        vars(self)["shape"] = (len(self.places), *one)

    @property
    def size(self) -> int:
        return len(self) * self.shape[1] * self.shape[2]

    @property
    def nbytes(self) -> int:
        """What a copy would take."""
        return 4 * self.size

    @property
    def held_bytes(self) -> int:
        """What the signals take."""
        return sum(signal.nbytes for signal in self.signals)

    def __len__(self) -> int:
        return len(self.places)

    def __repr__(self) -> str:
        return f"<Windows of shape {self.shape}; np.asarray makes a copy of {self.nbytes / 1e6:,.1f} MB>"

    def _read(self, places: np.ndarray) -> np.ndarray:
        x = np.empty((len(places), len(self.signals[0]), self.length), np.float32)
        for row, (number, start) in enumerate(places.tolist()):
            x[row] = self.signals[number][:, start : start + self.length]
        for step in self.steps:
            x = step(x)
        return x

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield all windows, a few at a time."""
        count = max(1, _VALUES_AT_ONCE // (len(self.signals[0]) * self.length))
        return (self._read(self.places[at : at + count]) for at in range(0, len(self), count))

    def __iter__(self) -> Iterator[np.ndarray]:
        return (window for block in self.blocks() for window in block)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        whole, at = np.empty(self.shape, dtype or np.float32), 0
        for block in self.blocks():
            whole[at : at + len(block)], at = block, at + len(block)
        return whole

    def __getitem__(self, key: Any) -> np.ndarray:
        first, *rest = key if isinstance(key, tuple) else (key,)
        if isinstance(first, int | np.integer):
            return self._read(self.places[[int(first)]])[(0, *rest)]
        plain = all(each is ... or isinstance(each, slice | int) for each in rest)
        if isinstance(first, slice) or (np.ndim(first) == 1 and plain):
            return np.asarray(self.select(first))[(slice(None), *rest)]
        return np.asarray(self)[key]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keys: Any) -> Any:
        if any(isinstance(each, Windows) for each in keys.get("out", ())):
            raise TypeError("Windows share their samples, so cannot be changed in place. Use np.asarray.")
        return getattr(ufunc, method)(
            *(np.asarray(x) if isinstance(x, Windows) else x for x in inputs), **keys
        )

    def __getattr__(self, name: str) -> Any:
        """`mean`, `reshape` and the rest are those of a copy."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        if callable(getattr(np.ndarray, name)):  # so that merely asking for it copies nothing
            return lambda *args, **keys: getattr(np.asarray(self), name)(*args, **keys)
        return getattr(np.asarray(self), name)

    def select(self, index: Any) -> "Windows":
        """Return some of the windows, without a copy."""
        return dataclasses.replace(self, places=self.places[index])

    def then(self, step: Step) -> "Windows":
        """Return these windows after one more step, which is taken whenever they are read."""
        return dataclasses.replace(self, steps=(*self.steps, step))

    def across_channels(self, step: Step) -> "Windows":
        """Apply a linear map of the channels once, to the signals. Any steps so far must commute with it."""
        return dataclasses.replace(self, signals=[step(signal[None])[0] for signal in self.signals])


def joined(parts: Sequence[Windows]) -> Windows:
    """Join windows of one shape that have the same steps."""
    firsts = np.cumsum([0, *(len(part.signals) for part in parts)])
    places = [part.places + np.array([first, 0]) for part, first in zip(parts, firsts, strict=False)]
    signals = [signal for part in parts for signal in part.signals]
    return dataclasses.replace(parts[0], signals=signals, places=np.concatenate(places))


def held_bytes(X: Any) -> int:
    """Return the memory that an array, or windows, take."""
    return X.held_bytes if isinstance(X, Windows) else X.nbytes
