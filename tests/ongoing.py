"""Simulated continuous recordings, for the tests of windows, targets and streams."""

import mne
import numpy as np

import jeeg
from jeeg.config import override

SFREQ = 100
CHANNELS = ["C3", "Cz", "C4"]


def signals(seconds, seed=0):
    """Return (channel, sample) white noise, in µV."""
    return np.random.default_rng(seed).normal(0, 10, (len(CHANNELS), round(seconds * SFREQ)))


def raw(x, marks=(), **extra):
    """Return an MNE Raw.

    Args:
        x: (channel, sample) EEG, in µV.
        marks: Annotations, each as (onset, duration, description).
        **extra: The samples of misc channels, by name.
    """
    channel_types = ["eeg" for _ in x] + ["misc" for _ in extra]
    info = mne.create_info([*CHANNELS, *extra], SFREQ, channel_types)
    recording = mne.io.RawArray(np.vstack([x * 1e-6, *extra.values()]), info, verbose="error")
    annotations = mne.Annotations(*zip(*marks, strict=True)) if marks else None
    return recording.set_annotations(annotations)


def save(path, recording):
    """Write an MNE Raw as EDF or FIF, by the path's suffix."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".edf":
        mne.export.export_raw(path, recording, verbose="error")
    else:
        recording.save(path, fmt="double", verbose="error")
    return path


def states(path, seed=0, count=12, seconds=6):
    """Write `count` spans of `seconds`, `rest` and `task` in turn. C3 is three times as strong in `task`."""
    x = signals(count * seconds, seed)
    marks = [(k * seconds, seconds, "task" if k % 2 else "rest") for k in range(count)]
    span_of_sample = np.arange(x.shape[1]) // (seconds * SFREQ)
    x[0, span_of_sample % 2 == 1] *= 3
    return save(path, raw(x, marks))


def graded(count=90, seed=0, **metadata):
    """Return trials whose target is 50 plus 20 times the log amplitude of the first channel."""
    rng = np.random.default_rng(seed)
    X = rng.normal(0, 10, (count, 3, 64))
    log_amplitude = rng.uniform(-1, 1, count)
    X[:, 0] *= np.exp(log_amplitude)[:, None]
    return jeeg.Trials(X, None, 64, target=50 + 20 * log_amplitude, ch_names=CHANNELS, **metadata)


def config(model, **keys):
    """Return a bundled config, with one seed. In `keys`, `data__windows` stands for `data.windows`."""
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    return override(jeeg.load_config(model), {"seeds": 1} | keys)
