"""The last step of most readers: tell EEG from other channels, and read the events of trigger channels."""

from collections.abc import Sequence

import numpy as np

from jeeg.data import channel_types, device_layouts, electrodes, event_rules, triggers
from jeeg.data.channel_types import RoleGuess
from jeeg.data.recording import Reading, Recording
from jeeg.data.triggers import Trigger

_MAX_TRIGGER_CORRELATION = 0.98  # a channel above this is a copy of a trigger
# The correlation is measured at about this many samples during events, and this many overall.
_EVENT_SAMPLES = 2000
_OVERALL_SAMPLES = 20_000


def assign_roles(
    recording: Recording,
    reading: Reading,
    *,
    stim_channels: Sequence[int] = (),
    trigger: Trigger | None = None,
    add_events: bool = True,
) -> None:
    """Set the type of each channel, and add the events of trigger channels to a continuous recording.

    Args:
        recording: Changed in place.
        reading: The settings, of which `data.marker` and `data.target` may name a channel.
        stim_channels: The indices of the channels that the file itself calls triggers.
        trigger: The trigger, if it is known and is not one of the channels.
        add_events: Whether to look for events at all.
    """
    names = recording.ch_names
    rows = list(np.moveaxis(recording.signals, -2, 0))
    guesses = channel_types.infer_roles(names, rows, recording.units)
    add_events = add_events and recording.continuous

    marker = reading.settings.marker
    uses_field = False
    if marker and add_events and trigger is None:
        if electrodes.is_among(marker, names):
            [chosen] = electrodes.find([marker], names, recording.origin)
            guesses = with_only_marker(guesses, chosen)
            stim_channels = [i for i in stim_channels if i == chosen]
            # `data.marker` overrides the file's annotations too.
            recording.onsets = recording.onsets[:0]
            recording.events = recording.events[:0]
        elif event_rules.has_marker_field(recording, reading):
            uses_field = True
        else:
            fields = [name for table in recording.event_tables for name in table.fields]
            event_rules.report_missing_marker(recording.origin, [*fields, *names], reading)

    # The channel that `data.target` names is what is predicted, so it is neither an input nor a trigger.
    target_key = electrodes.key(reading.settings.target or "")
    for i, name in enumerate(names):
        if electrodes.key(name) == target_key:
            guesses[i] = RoleGuess("other")
            stim_channels = [other for other in stim_channels if other != i]
            exclude_channel(recording, i)
            scale = recording.applied_factors[i] if len(recording.applied_factors) else 1.0
            recording.target_signal = rows[i] / scale  # in the unit of the file

    recording.set_detected_types(guesses)
    if add_events:
        candidates = [trigger] if trigger else _trigger_channels(recording, guesses, stim_channels, reading)
        recording.triggers = candidates
        if uses_field:
            exclude_copies_of_triggers(recording, candidates)
        else:
            _add_trigger_events(recording, candidates, reading)


def with_only_marker(guesses: list[RoleGuess], marker: int) -> list[RoleGuess]:
    """Return the guesses with the channel at index `marker` as the only marker."""
    guesses = [guess._replace(role="other") if guess.role == "marker" else guess for guess in guesses]
    guesses[marker] = RoleGuess("marker")
    return guesses


def exclude_channel(recording: Recording, index: int) -> None:
    """Mark a channel as neither EEG nor EOG."""
    types = list(recording.ch_types)
    types[index] = "other"
    recording.ch_types = types


def _trigger_channels(
    recording: Recording, guesses: list[RoleGuess], stim_channels: Sequence[int], reading: Reading
) -> list[Trigger]:
    layout = None if reading.settings.marker else device_layouts.find_layout(recording.ch_names)
    has_annotations = len(recording.events) > 0
    found = []
    for i, (name, guess) in enumerate(zip(recording.ch_names, guesses, strict=True)):
        is_stim = i in stim_channels
        # The file's annotations are more reliable than a marker that only its values suggest.
        is_marker = guess.role == "marker" and not (guess.from_values and has_annotations)
        if not is_stim and not is_marker:
            continue
        evidence: triggers.Evidence
        if layout and layout.is_marker(name):
            evidence = "layout"
        elif is_stim:
            evidence = "type"
        else:
            evidence = "values" if guess.from_values else "name"
        unit = recording.units[i] if recording.units else ""
        found.append(Trigger(name, _codes(recording, i, unit, is_stim=is_stim), evidence))

    interval_ends = layout.find_interval_ends(recording.ch_names) if layout else None
    if interval_ends is not None:
        is_end = _codes(recording, interval_ends, unit="", is_stim=False) < 0
        found = [trigger._replace(values=np.where(is_end, 0, trigger.values)) for trigger in found]
    return found


def _codes(recording: Recording, channel: int, unit: str, *, is_stim: bool) -> np.ndarray:
    """Return a trigger channel's codes. MNE converts to volts a trigger that a file stores as µV or mV."""
    values = recording.signals[channel]
    if recording.volts is not True:
        return values
    values = np.nan_to_num(values)
    all_round_to_zero = 0 < np.abs(values).max() < 0.5
    is_unscaled_stim = is_stim and unit == ""
    if all_round_to_zero and not is_unscaled_stim:
        is_millivolts = channel_types.volts_per_unit(unit) == 1e-3
        values = values / (1e-3 if is_millivolts else 1e-6)
    return np.round(values)


def _add_trigger_events(recording: Recording, candidates: list[Trigger], reading: Reading) -> None:
    events, used = triggers.combine_events(candidates, recording.origin, reading)
    # Annotations that were made from the trigger may have been corrected since.
    is_annotated = np.isin(events.names, recording.events)
    if is_annotated.any() and not reading.has_events_beside:
        reading.guess(
            "marker",
            "Where the annotations and a trigger have the same code, the annotations count (data.marker).",
        )
    events = triggers.Events(events.onsets[~is_annotated], events.names[~is_annotated])
    onsets = np.r_[recording.onsets, events.onsets]
    by_time = np.argsort(onsets, kind="stable")
    recording.onsets = onsets[by_time]
    recording.events = np.concatenate([recording.events, events.names])[by_time]
    triggers.set_event_ends(recording, used, events)
    exclude_copies_of_triggers(recording, used)


def exclude_copies_of_triggers(recording: Recording, used: Sequence[Trigger]) -> None:
    """Exclude channels that follow a trigger, as a photodiode's does, since they would leak the label.

    Such a channel is only reported if it is named as an electrode, or if no EEG would be left.
    """
    eeg = [i for i, channel_type in enumerate(recording.ch_types) if channel_type == "eeg"]
    copies: set[int] = set()
    for trigger in used:
        if not trigger.is_text:
            copies |= _channels_following(trigger, recording.signals, eeg)
    for i in sorted(copies):
        name = recording.ch_names[i]
        if channel_types.is_electrode_or_pair(name) or len(copies) == len(eeg):
            recording.doubtful_channels[name] = "it is correlated with the trigger"
        else:
            exclude_channel(recording, i)


def _channels_following(trigger: Trigger, signals: np.ndarray, channels: list[int]) -> set[int]:
    """Return the channels that correlate with the trigger's codes, or with whether it is on."""
    values = np.nan_to_num(trigger.values.astype(float), posinf=0, neginf=0)
    active = np.flatnonzero(values != np.median(values))
    if not len(active):
        return set()
    samples = np.union1d(
        active[:: 1 + len(active) // _EVENT_SAMPLES],
        np.arange(0, len(values), 1 + len(values) // _OVERALL_SAMPLES),
    )
    is_on = np.isin(samples, active).astype(float)
    return {
        i
        for template in (values[samples], is_on)
        for i in channels
        if abs_correlation(template, signals[i, samples]) > _MAX_TRIGGER_CORRELATION
    }


def abs_correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Return the absolute Pearson correlation, or NaN if either series is constant."""
    with np.errstate(all="ignore"):
        return abs(np.corrcoef(a, b)[0, 1])
