"""Find out, from their values, where trials that were cut elsewhere lie in their recording."""

import numpy as np

_MATCHED = 8  # samples
_VALUES_AT_ONCE = 2**14


@np.errstate(all="ignore")  # values that are no numbers are dealt with later
def shared_onsets(X: np.ndarray, sfreq: float) -> np.ndarray | None:
    """Return onsets at which trials that share samples overlap and others do not; None if none share any.

    The first samples of every trial are looked up at every place of every trial, in linear time.
    """
    count, _, samples = X.shape
    if count < 2 or samples <= _MATCHED:
        return None
    channel = int(np.nan_to_num(np.diff(np.asarray(X[:8], float)).std(2)).sum(0).argmax())
    step = max(1, _VALUES_AT_ONCE // samples)
    heads = np.concatenate([X[at : at + step, channel, :_MATCHED] for at in range(0, count, step)])
    lively = np.flatnonzero((np.diff(heads) != 0).sum(1) >= _MATCHED // 2)
    if not len(lively):
        return None
    known, first = np.unique(_keys(heads[lively])[:, 0], return_index=True)
    found = []
    for at in range(0, count, step):
        keys = _keys(X[at : at + step, channel])[:, 1:]
        place = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        trial, shift = np.nonzero(known[place] == keys)
        found.append(np.c_[lively[first[place[trial, shift]]], shift + 1, trial + at])
    matches = np.concatenate(found)
    matches = matches[np.lexsort(matches.T[1::-1])]
    before: dict[int, tuple[int, int]] = {}
    for later, shift, earlier in matches[np.unique(matches[:, 0], return_index=True)[1]].tolist():
        if later != earlier and np.array_equal(X[earlier, :, shift:], X[later, :, :-shift]):
            before[later] = earlier, shift
    return _chained(before, count, samples) / sfreq if before else None


def _keys(x: np.ndarray) -> np.ndarray:
    """Hash each stretch of `_MATCHED` samples of (trial, sample) values."""
    bits = np.ascontiguousarray(x, np.float32).view(np.uint32).astype(np.uint64)
    keys = np.zeros((len(x), x.shape[1] - _MATCHED + 1), np.uint64)
    for k in range(_MATCHED):
        keys = keys * np.uint64(0x9E3779B97F4A7C15) + bits[:, k : k + keys.shape[1]]
    return keys


def _chained(before: dict[int, tuple[int, int]], count: int, samples: int) -> np.ndarray:
    """Lay the chains of overlapping trials end to end, in the order of their first trials."""
    root, offset = np.full(count, -1), np.zeros(count, int)
    for trial in range(count):
        path: dict[int, None] = {}
        while root[trial] < 0 and trial in before and trial not in path:  # a periodic signal can form a ring
            path[trial], trial = None, before[trial][0]
        root[trial] = trial if root[trial] < 0 else root[trial]
        for later in (each for each in reversed(path) if root[each] < 0):
            earlier, shift = before[later]
            root[later], offset[later] = root[trial], offset[earlier] + shift
    lengths = np.zeros(count, int)
    np.maximum.at(lengths, root, offset + samples)
    return (np.cumsum(lengths) - lengths)[root] + offset
