"""Recover the onsets of overlapping epochs from their values, where a file gives none."""

import numpy as np

from jeeg.windows import TrialArray

# A trial is recognised inside another by this many of its first samples, on one channel.
_PREFIX_SAMPLES = 8
_TRIALS_TO_CHOOSE_CHANNEL = 8
_BLOCK_VALUES = 2**14
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio


@np.errstate(all="ignore")  # NaN and infinite values are dealt with later
def shared_onsets(X: TrialArray, sfreq: float) -> np.ndarray | None:
    """Return onsets at which trials that share samples overlap, and all others do not.

    The first samples of every trial are looked up by hash at every position of every trial, in linear time.

    Args:
        X: (trial, channel, sample) signals that have not been filtered trial by trial.
        sfreq: Their sampling rate.

    Returns:
        (trial,) onsets in seconds, or None if no trials share samples.
    """
    n_trials, _, n_samples = X.shape
    if n_trials < 2 or n_samples <= _PREFIX_SAMPLES:
        return None
    predecessors: dict[int, tuple[int, int]] = {}
    for later, shift, earlier in _candidate_overlaps(X):
        if later != earlier and np.array_equal(X[earlier, :, shift:], X[later, :, :-shift]):
            predecessors[later] = earlier, shift
    return _lay_out_chains(predecessors, n_trials, n_samples) / sfreq if predecessors else None


def _candidate_overlaps(X: TrialArray) -> list[list[int]]:
    """Return (later, shift, earlier) where trial `later` seems to start `shift` samples into trial `earlier`.

    Each trial is `later` at most once, with its smallest shift.
    """
    n_trials, _, n_samples = X.shape
    activity = np.diff(np.asarray(X[:_TRIALS_TO_CHOOSE_CHANNEL], float)).std(axis=2)
    channel = int(np.nan_to_num(activity).sum(axis=0).argmax())
    per_block = max(1, _BLOCK_VALUES // n_samples)
    blocks = [slice(start, start + per_block) for start in range(0, n_trials, per_block)]

    prefixes = np.concatenate([X[block, channel, :_PREFIX_SAMPLES] for block in blocks])
    # A nearly flat prefix would match by chance.
    varying = np.flatnonzero((np.diff(prefixes) != 0).sum(axis=1) >= _PREFIX_SAMPLES // 2)
    if not len(varying):
        return []
    prefix_hashes, first = np.unique(_rolling_hashes(prefixes[varying])[:, 0], return_index=True)
    trial_of_hash = varying[first]

    found = []
    for block in blocks:
        hashes = _rolling_hashes(X[block, channel])[:, 1:]  # from a shift of 1
        nearest = np.minimum(np.searchsorted(prefix_hashes, hashes), len(prefix_hashes) - 1)
        row, column = np.nonzero(prefix_hashes[nearest] == hashes)
        found.append(np.c_[trial_of_hash[nearest[row, column]], column + 1, row + block.start])
    matches = np.concatenate(found)
    matches = matches[np.lexsort((matches[:, 1], matches[:, 0]))]  # by later trial, and then by shift
    _, smallest_shifts = np.unique(matches[:, 0], return_index=True)
    return matches[smallest_shifts].tolist()


def _rolling_hashes(x: np.ndarray) -> np.ndarray:
    """Hash the `_PREFIX_SAMPLES` samples from each position of (trial, sample) values."""
    bits = np.ascontiguousarray(x, np.float32).view(np.uint32).astype(np.uint64)
    n_positions = x.shape[1] - _PREFIX_SAMPLES + 1
    hashes = np.zeros((len(x), n_positions), np.uint64)
    for k in range(_PREFIX_SAMPLES):
        hashes = hashes * _HASH_MULTIPLIER + bits[:, k : k + n_positions]
    return hashes


def _lay_out_chains(predecessors: dict[int, tuple[int, int]], n_trials: int, n_samples: int) -> np.ndarray:
    """Return each trial's first sample, with the chains of overlapping trials laid end to end.

    `predecessors` maps a trial to the trial in which it starts, and the shift between the two.
    """
    root = np.full(n_trials, -1)  # the first trial of each trial's chain
    offset = np.zeros(n_trials, int)  # samples from that root
    for start in range(n_trials):
        # Walk back to a trial that is placed or has no predecessor, or round a cycle (a periodic signal).
        path: dict[int, None] = {}  # an ordered set
        trial = start
        while root[trial] < 0 and trial in predecessors and trial not in path:
            path[trial] = None
            trial, _ = predecessors[trial]
        if root[trial] < 0:
            root[trial] = trial
        for later in reversed(path):
            if root[later] < 0:
                earlier, shift = predecessors[later]
                root[later] = root[trial]
                offset[later] = offset[earlier] + shift
    chain_lengths = np.zeros(n_trials, int)
    np.maximum.at(chain_lengths, root, offset + n_samples)
    chain_starts = np.cumsum(chain_lengths) - chain_lengths
    return chain_starts[root] + offset
