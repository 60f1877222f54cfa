"""Two layouts of trials that may differ in length: a file for each trial, or an array padded with NaN."""

import numpy as np

from jeeg.data.recording import Reading, Recording
from jeeg.trials import as_text, listed


def label_by_folder(
    recordings: list[tuple[str, Recording]], classes: dict[str, str], reading: Reading
) -> None:
    """Turn each (path, continuous recording) into one trial, whose label is `classes[path]`."""
    reading.guess(
        "events",
        "No file has events, so each file is taken as one trial and its folder as the class: "
        f"{listed(classes.values())}.",
    )
    for path, recording in recordings:
        recording.signals = recording.signals[None]
        recording.events = np.array([classes[path]])
        recording.times = np.zeros(1)
        recording.ragged = True


def remove_nan_padding(recording: Recording) -> None:
    """If some trials end in NaN on all channels, cut that off and lay the trials end to end."""
    trials = recording.signals
    n_trials, _, n_samples = trials.shape
    if trials.dtype.kind != "f" or not np.isnan(trials[:, :, -1]).all(axis=1).any():
        return
    n_padded = np.array([np.isnan(trial).all(axis=0)[::-1].argmin() for trial in trials])
    lengths = n_samples - n_padded
    unpadded = [trial[:, :length] for trial, length in zip(trials, lengths, strict=True)]
    recording.signals = np.concatenate(unpadded, axis=1)
    if recording.target_signal is not None:
        recording.target_signal = recording.target_signal[np.arange(n_samples) < lengths[:, None]]
    if recording.label is not None:
        recording.label = np.repeat(np.broadcast_to(recording.label, n_trials), lengths)
    recording.set_trials(np.cumsum(lengths) - lengths, recording.events)
    for key, ids in (("subject", recording.subject), ("session", recording.session)):
        if np.size(ids) == n_trials:
            recording.set_ids_per_sample(key, np.repeat(as_text(ids), lengths))
    recording.names = None
