"""Convert MNE's `Raw` and `Epochs` to a `Recording`."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from jeeg.data import buffers, electrodes, event_rules
from jeeg.data.channel_types import ChannelType
from jeeg.data.event_table import EventTable, as_cells, fields_of_rows
from jeeg.data.readers import channel_roles, named_values
from jeeg.data.recording import MneClock, Reading, Recording
from jeeg.errors import DataError

FLOAT64_BYTES = 8
ANNOTATIONS = "the annotations"  # the `source` of their table
# What anonymisation and export leave in place of a subject's ID, the same for everyone.
_PLACEHOLDER_ID = re.compile(r"[x0\W_]*|-1|n/?a|nan|none|unknown|no_?name|(mne_)?anon\w*", re.IGNORECASE)
_BLOCKS_PER_READ = 8  # of `buffers.BLOCK_VALUES` each
# Our channel type for each of MNE's. One that is not listed is "other".
_CHANNEL_TYPES: dict[str, ChannelType] = {
    "eeg": "eeg",
    "ecog": "eeg",
    "seeg": "eeg",
    "csd": "eeg",
    "eog": "eog",
}


def to_recording(
    instance: Any,
    reading: Reading,
    origin: str | None = None,
    *,
    use_triggers: bool = True,
    tables: Sequence[EventTable] = (),
    use_subject_info: bool = True,
) -> Recording:
    """Convert an MNE object, which is left unchanged.

    Args:
        instance: A `Raw` or an `Epochs`.
        reading: The settings, and where guesses and warnings are noted.
        origin: What to call it in messages.
        use_triggers: Whether trigger channels add events to the annotations, without `data.marker` asking.
        tables: The events of its file, with the fields that MNE leaves out. For epochs, a row each.
        use_subject_info: Whether `info["subject_info"]` gives the subject, if no metadata column does.

    Returns:
        A recording in volts: continuous for a `Raw`, and trials for an `Epochs`.
    """
    origin = origin or f"the {type(instance).__name__}"
    if isinstance(instance, mne.io.BaseRaw):
        recording = _from_raw(instance, origin, tables, reading, use_triggers=use_triggers)
    elif isinstance(instance, mne.BaseEpochs):
        recording = _from_epochs(instance, origin, tables, reading)
    else:
        raise DataError(
            "A source must be a string, a path, Trials, or an MNE Raw or Epochs, not "
            f"{type(instance).__name__}. Wrap arrays as jeeg.Trials(X, y, sfreq)."
        )
    recording.header_subject = subject_from_info(instance)
    if use_subject_info and recording.subject is None:
        recording.subject = recording.header_subject
    return recording


def subject_from_info(instance: Any) -> str | None:
    """Return the subject in `info["subject_info"]`: `his_id`, or else `id`. None if both are placeholders."""
    subject_info = instance.info["subject_info"] or {}
    for key in ("his_id", "id"):
        subject = str(subject_info.get(key) or "").strip().removeprefix("sub-")
        if not _PLACEHOLDER_ID.fullmatch(subject):
            return str(int(subject)) if subject.isdecimal() else subject  # as `sub-01` in a path is 1
    return None


def _from_raw(
    raw: Any, origin: str, tables: Sequence[EventTable], reading: Reading, *, use_triggers: bool
) -> Recording:
    reading.check_size(FLOAT64_BYTES * len(raw.ch_names) * int(raw.n_times), origin)
    unapplied = [projector["desc"] for projector in raw.info["projs"] if not projector["active"]]
    if unapplied:
        raw = raw.copy().apply_proj(verbose="error")
        reading.note(f"Projectors were applied, as mne.Epochs does by default: {', '.join(unapplied)}.")
    recording = new_recording(raw, origin, read_signals(raw), raw.info["sfreq"])
    add_annotations(recording, raw, reading)
    for table in tables:
        event_rules.add_table(recording, table, reading)
    add_events = use_triggers or bool(reading.settings.marker)
    channel_roles.assign_roles(recording, reading, stim_channels=stim_channels(raw), add_events=add_events)
    return recording


def _from_epochs(epochs: Any, origin: str, tables: Sequence[EventTable], reading: Reading) -> Recording:
    reading.check_size(FLOAT64_BYTES * len(epochs.ch_names) * len(epochs.events) * len(epochs.times), origin)
    if not epochs.preload:
        epochs = epochs.copy()  # loading drops bad epochs in place
    recording = new_recording(epochs, origin, epochs.get_data(verbose="error"), epochs.info["sfreq"])
    name_of_code = {code: name for name, code in epochs.event_id.items()}
    recording.events = np.array([name_of_code[code] for code in epochs.events[:, 2]])
    recording.tmin = float(epochs.tmin)

    samples = epochs.events[:, 0]
    are_placeholders = len(samples) > 1 and (np.diff(samples) == 1).all()  # `EpochsArray` counts 0, 1, 2, ...
    if not are_placeholders:
        # Events keep the rate of the recording, whatever the epochs were resampled to.
        original_sfreq = getattr(epochs, "_raw_sfreq", epochs.info["sfreq"])
        recording.times = samples / np.ravel(original_sfreq)[0]

    metadata = epochs.metadata
    if metadata is not None:
        if "subject" in metadata:
            recording.subject = metadata["subject"].to_numpy()
        if "session" in metadata:
            recording.session = metadata["session"].to_numpy()
        for column in metadata:
            named_values.attach_if_named(
                recording, str(column), metadata[column].to_numpy(), reading.settings
            )
        cells = metadata.astype(object).where(metadata.notna(), None)
        fields = {str(column): as_cells(values) for column, values in cells.items()}
        event_rules.label_epochs(
            recording, EventTable.of_epochs("the metadata", recording.events, fields), reading
        )
    for table in tables:
        named_values.attach_fields(recording, table, reading.settings)
        event_rules.label_epochs(recording, table, reading)
    if reading.settings.marker and not event_rules.has_marker_field(recording, reading):
        choices = [name for table in recording.event_tables for name in table.fields]
        event_rules.report_missing_marker(origin, choices, reading)
    channel_roles.assign_roles(recording, reading)
    return recording


def new_recording(instance: Any, origin: str, signals: np.ndarray, sfreq: float) -> Recording:
    """Return a recording of `signals`, in volts, with the channels of an MNE object and no events."""
    clock = None
    if isinstance(instance, mne.io.BaseRaw):
        clock = MneClock(instance.first_time, instance.info["sfreq"], instance.info["meas_date"])
    return Recording(
        origin,
        signals,
        sfreq,
        instance.ch_names,
        [_CHANNEL_TYPES.get(mne_type, "other") for mne_type in instance.get_channel_types()],
        bad_channels=electrodes.standard_names(instance.info["bads"]),
        volts=True,
        clock=clock,
    )


def read_signals(raw: Any, *, has_one_rate: bool = False, dtype: Any = np.float64) -> np.ndarray:
    """Return (channel, sample) signals. Long ones are read in pieces, into memory that can be reused.

    `has_one_rate` says that all channels of the file are known to have the same sampling rate.
    """
    n_channels = len(raw.ch_names)
    n_samples = int(raw.n_times)
    step = max(1, _BLOCKS_PER_READ * buffers.BLOCK_VALUES // n_channels)
    # MNE resamples the slower channels of these formats, which would leave an artifact at each piece's edge.
    allows_several_rates = any(str(file).lower().endswith(("edf", "bdf", "gdf")) for file in raw.filenames)
    may_resample = allows_several_rates and not has_one_rate and not raw.preload
    if n_samples <= step or may_resample:
        return raw.get_data().astype(dtype, copy=False)
    signals = buffers.empty((n_channels, n_samples), dtype)
    for start in range(0, n_samples, step):
        stop = min(start + step, n_samples)
        signals[:, start:stop] = raw.get_data(start=start, stop=stop)
    return signals


def stim_channels(raw: Any) -> list[int]:
    """Return the indices of the channels of MNE's type `stim`."""
    return [i for i, mne_type in enumerate(raw.get_channel_types()) if mne_type == "stim"]


def add_annotations(recording: Recording, raw: Any, reading: Reading) -> None:
    """Make the annotations of a `Raw` the recording's events."""
    table = annotation_table(raw.annotations, ANNOTATIONS)
    sfreq = float(recording.sfreq or 0)
    onsets = np.round(table.onsets * sfreq) / sfreq - raw.first_time
    event_rules.add_table(recording, dataclasses.replace(table, onsets=onsets), reading)


def annotation_table(annotations: Any, source: str) -> EventTable:
    """Return MNE's `Annotations` as a table, with their `extras` as fields and their onsets as they are."""
    names = as_cells(annotations.description)
    fields = {"description": names} | fields_of_rows(getattr(annotations, "extras", ()))  # since MNE 1.10
    return EventTable(source, annotations.onset, np.nan_to_num(annotations.duration), names, fields)
