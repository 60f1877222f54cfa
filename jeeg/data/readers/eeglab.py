"""Open EEGLAB's `.set` files, and read the fields of their events, which MNE leaves out."""

import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jeeg.data.event_table import EventTable, as_cells, fields_of_rows, join_distinct
from jeeg.data.readers.variables import check_mat_size
from jeeg.data.recording import Reading

_SOURCE = "EEGLAB's events"


def open_set(path: Path, reading: Reading) -> Any:
    """Return a file as a `Raw` or an `Epochs`, whichever it holds."""
    check_mat_size(path, reading)
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError as error:
        if "trials" not in str(error):  # MNE's complaint that the file holds epochs
            raise
        return mne.read_epochs_eeglab(path)


def event_tables(instance: Any, path: Path, reading: Reading) -> list[EventTable]:
    """Return the table of a file's events, unless what MNE has read is enough. It takes a second reading."""
    settings = reading.settings
    needs_fields = settings.marker or not reading.needs_labels
    sfreq = instance.info["sfreq"]
    if isinstance(instance, mne.io.BaseRaw):
        events = _read_structs(path)["event"] if needs_fields else []
        return [_continuous_table(events, sfreq)] if events else []

    # MNE's label joins the names of all the events in an epoch with slashes.
    has_several_events = any("/" in name for name in instance.event_id)
    if not needs_fields and not has_several_events:
        return []
    structs = _read_structs(path)
    if not structs["epoch"] or not structs["event"]:
        return []
    if has_several_events:
        reading.note("Some epochs hold several events. The class of each is its event at 0 ms.")
    return [_epoch_table(structs["epoch"], structs["event"], sfreq)]


def _read_structs(path: Path) -> dict[str, list[dict[str, Any]]]:
    """Return `EEG.event` and `EEG.epoch`, each as a dict for each of its elements."""
    import pymatreader

    with warnings.catch_warnings(action="ignore"):  # about MATLAB objects, which hold no events
        variables = pymatreader.read_mat(path, variable_names=["EEG", "event", "epoch"])
    dataset = variables.get("EEG", variables)  # newer files have its fields at the top
    return {
        "event": _elements(dataset.get("event"), scalar_field="latency"),
        "epoch": _elements(dataset.get("epoch"), scalar_field="eventtype"),
    }


def _elements(struct: Any, scalar_field: str) -> list[dict[str, Any]]:
    """Split a struct array. It is loaded as a list of dicts, a dict of lists, or one element's dict."""
    if not isinstance(struct, dict):
        return list(struct) if isinstance(struct, list) else []
    if not isinstance(struct.get(scalar_field), list | np.ndarray):
        return [struct]
    return [dict(zip(struct, values, strict=False)) for values in zip(*struct.values(), strict=False)]


def _continuous_table(events: list[dict[str, Any]], sfreq: float) -> EventTable:
    fields = fields_of_rows(events)
    latencies = _numbers(fields["latency"])
    known = np.isfinite(latencies)
    fields = {name: cells[known] for name, cells in fields.items()}
    durations = np.nan_to_num(_numbers(fields["duration"])) if "duration" in fields else np.zeros(known.sum())
    onsets = np.round(latencies[known] - 1) / sfreq  # MATLAB counts from 1
    return EventTable(_SOURCE, onsets, durations / sfreq, fields["type"], fields, is_copy=True)


def _numbers(cells: np.ndarray) -> np.ndarray:
    return np.where(cells == "", "nan", cells).astype(float)


def _epoch_table(epochs: list[dict[str, Any]], events: list[dict[str, Any]], sfreq: float) -> EventTable:
    """Return a row for each epoch, from its only event or else its events at time 0."""
    types = [_as_list(epoch["eventtype"]) for epoch in epochs]
    # `EEG.event` lists the events of each epoch in turn, and `EEG.epoch` repeats their fields.
    is_in_step = sum(map(len, types)) == len(events)
    first_event = 0
    names = []
    rows = []
    for epoch, epoch_types in zip(epochs, types, strict=True):
        n_events = len(epoch_types)
        chosen = _at_time_zero(epoch["eventlatency"], 1000 / sfreq) if n_events > 1 else range(n_events)
        names.append(join_distinct(str(epoch_types[i]) for i in chosen))
        row = {}
        for key, value in epoch.items():
            values = _as_list(value)
            if key.startswith("event") and key != "event" and len(values) == n_events:
                row[key.removeprefix("event")] = join_distinct(as_cells(values[i] for i in chosen).tolist())
        if is_in_step:
            for key, cells in fields_of_rows([events[first_event + i] for i in chosen]).items():
                row.setdefault(key, join_distinct(cells.tolist()))
        rows.append(row)
        first_event += n_events
    return EventTable.of_epochs(_SOURCE, np.array(names, str), fields_of_rows(rows))


def _at_time_zero(latencies_ms: Any, tolerance_ms: float) -> list[int]:
    distance = np.abs(np.array(_as_list(latencies_ms), float))
    return np.flatnonzero((distance == distance.min()) & (distance <= tolerance_ms)).tolist()


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else np.ravel(value).tolist()
