"""Apply the `channels.tsv` and the JSON sidecar of a recording in a BIDS dataset.

`sidecars` finds them, and `event_files` reads `events.tsv`. MNE-BIDS is not used, since it refuses or
misreads valid datasets: a channel of type `n/a` is lost, as is a join whose `trial_type` is `n/a`.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jeeg.data import electrodes
from jeeg.data.readers import event_files, sidecars, text
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import listed

# MNE's type for each of BIDS's channel types. One that is not listed is "misc".
_MNE_TYPES = {
    "EEG": "eeg",
    "ECOG": "ecog",
    "SEEG": "seeg",
    "EOG": "eog",
    "HEOG": "eog",
    "VEOG": "eog",
    "TRIG": "stim",
}


def apply_channel_table(instance: Any, path: Path, reading: Reading) -> None:
    """Set the types and the bad channels of a `Raw` or an `Epochs`. `n/a` leaves what the file says."""
    files = sidecars.inherited(path, "channels.tsv")
    if not files:
        return
    file = files[-1]
    columns = event_files.read_columns(file, reading, "name", is_bids=True)
    if not columns:
        reading.warn(f"{file.name} has no column 'name', so it is not used.")
        return
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    by_name = {row["name"]: row for row in rows}
    by_key = {electrodes.key(row["name"]): row for row in rows}

    types = {}
    bads = set(instance.info["bads"])
    unlisted = []
    for name in instance.ch_names:
        row = by_name.get(name) or by_key.get(electrodes.key(name))
        if row is None:
            unlisted.append(name)
            continue
        if row.get("type"):
            types[name] = _MNE_TYPES.get(row["type"].upper(), "misc")
        status = row.get("status", "").lower()
        if status == "bad":
            bads.add(name)
        elif status == "good":
            bads.discard(name)
    if unlisted:
        reading.warn(f"channels.tsv gives no type or status for {listed(unlisted)}: it has no such names.")
    current = dict(zip(instance.ch_names, instance.get_channel_types(), strict=True))
    changed = {name: ch_type for name, ch_type in types.items() if ch_type != current[name]}
    instance.set_channel_types(changed, on_unit_change="ignore")
    instance.info["bads"] = [name for name in instance.ch_names if name in bads]


def add_epoch_joins(recording: Recording, path: Path, reading: Reading) -> None:
    """Mark the joins in a file that holds epochs end to end, as an epoched EDF or BrainVision file does."""
    metadata = _read_metadata(path, reading)
    if not recording.continuous or metadata.get("RecordingType") != "epoched":
        return
    seconds = metadata.get("EpochLength")
    n_samples = recording.signals.shape[1]
    length = round(seconds * (recording.sfreq or 0)) if isinstance(seconds, int | float) else 0
    # Some tools give the time from an epoch's first sample to its last, which is one sample less.
    fitting = [each for each in (length, length + 1) if length > 0 and n_samples % each == 0]
    if fitting:
        recording.add_joins(np.arange(0, n_samples, fitting[0]).tolist())
    elif not recording.breaks:
        reading.warn(
            f"{path.name} is epoched according to its JSON sidecar, but no EpochLength there divides its "
            "length. It is read as continuous, so a trial may span a join."
        )


def _read_metadata(path: Path, reading: Reading) -> dict[str, Any]:
    """Merge the JSON sidecars that apply to a recording. A key of a nearer file wins."""
    metadata: dict[str, Any] = {}
    for file in sidecars.bids_metadata(path):
        try:
            metadata |= json.loads(text.read_text(file, reading))
        except (ValueError, TypeError) as error:
            raise DataError(f"{file} is not a valid JSON sidecar ({error}).") from error
    return metadata
