"""Open EEGLAB's `.set` files, and label each epoch by the event at its time 0."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from jeeg.data.readers.variables import check_mat_size, load_variables
from jeeg.data.recording import Reading, Recording


def open_set(path: Path, reading: Reading) -> Any:
    """Return a file as a `Raw` or an `Epochs`, whichever it holds."""
    check_mat_size(path, reading)
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError as error:
        if "trials" not in str(error):  # MNE's complaint that the file holds epochs
            raise
        return mne.read_epochs_eeglab(path)


def label_epochs(recording: Recording, path: Path, reading: Reading) -> None:
    """Replace MNE's labels, which join the names of all the events in an epoch with slashes."""
    recording.times = None  # EEGLAB's latencies count through the epochs, not through the recording
    if not any("/" in name for name in recording.events.tolist()):
        return
    fields = {name.removeprefix("EEG."): value for name, value in load_variables(path, reading).items()}
    epochs = fields.get("epoch")
    if isinstance(epochs, list):  # a struct for each epoch, instead of one struct of lists
        fields |= {f"epoch.{key}": [epoch[key] for epoch in epochs] for key in epochs[0]}
    sample_ms = 1000 / (recording.sfreq or 1)
    labels = [
        _events_at_zero(types, latencies, sample_ms)
        for types, latencies in zip(fields["epoch.eventtype"], fields["epoch.eventlatency"], strict=True)
    ]
    recording.events = np.array(labels, str)
    reading.note("Some epochs hold several events. The class of each is its event at 0 ms.")
    reading.count("Epochs without a class, since none of their events is at 0 ms", labels.count(""))


def _events_at_zero(types: Any, latencies: Any, tolerance_ms: float) -> str:
    """Return the name of an epoch's only event, or those of its events at time 0, joined by slashes."""
    names = np.array([str(name) for name in _as_list(types)])
    if len(names) > 1:
        distance = np.abs(np.array(_as_list(latencies), float))
        names = names[(distance == distance.min()) & (distance <= tolerance_ms)]
    return "/".join(dict.fromkeys(names.tolist()))


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else np.ravel(value).tolist()
