"""Turn trigger channels and marker columns into events, in the same way for every file format."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jeeg.data import device_layouts
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import as_text

Evidence = Literal["layout", "type", "name", "values"]

_COMPOSITE_CHANNELS = ("sti101", "sti 014", "sti014")  # MNE's sums of the single lines, the preferred first
_LABEL_NAME = re.compile(r"label|class|target|condition|state|^y$", re.IGNORECASE)
_HARDWARE_NAME = re.compile(r"trig|sti|status", re.IGNORECASE)
_SEVERAL_CODES = re.compile(r"\d+(:\d+)+")  # OpenViBE's cell for events on one sample
_MAX_PULSE_SAMPLES = 32  # a value that lasts longer labels a state, and is not a pulse
_MIN_IDLE_SHARE = 0.75  # a level above 0 is the resting level if it lasts this share of the recording
_MAX_TRIGGER_STEP = 20  # samples of EEG between two of a trigger that is sampled more slowly
_MIN_REGULAR_SHARE = 0.9  # of its steps; the others are lost packets
_MAX_EXACT_INTEGER = 2**53  # in a float64
_LOW_BYTE = 0xFF
# Except in BioSemi's `Status`, bits that are always high are part of the codes if they sum to less than this.
_MIN_IDLE_BITS = 0x1000


class Trigger(NamedTuple):
    """A trigger channel or a marker column.

    Attributes:
        values: (sample,) codes or words.
        evidence: How it was recognised: by a known device's `layout`, by the channel `type` that the file
            gives, by its `name`, or only by its `values`.
        is_discrete: Whether the device is known to write each event into a single cell of text.
    """

    name: str
    values: np.ndarray
    evidence: Evidence = "name"
    is_discrete: bool = False

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"


class Events(NamedTuple):
    """The (event,) samples at which events start, and their (event,) names."""

    onsets: np.ndarray
    names: np.ndarray


class _Runs(NamedTuple):
    """A trigger as runs of equal values: the first sample, the value and the length of each."""

    starts: np.ndarray
    levels: np.ndarray
    lengths: np.ndarray

    def to_events(self, is_event: np.ndarray) -> Events:
        return Events(self.starts[is_event], as_text(self.levels[is_event]))


def run_starts(values: np.ndarray) -> np.ndarray:
    """Return the index at which each run of equal values starts."""
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1]])


def _runs(values: np.ndarray) -> _Runs:
    starts = run_starts(values)
    return _Runs(starts, values[starts], np.diff(starts, append=len(values)))


def find_events(trigger: Trigger, reading: Reading) -> Events:
    """Return the events of one trigger.

    There are two ways to read a trigger, between which `data.trigger` chooses. With `pulses`, an event is a
    step up, as in `mne.find_events`. With `levels`, each new value is an event, as in a column that labels
    every sample. `auto` decides from the trigger's name and values. In a column that is empty but for single
    cells, it takes each of those as an event, even if it is 0 or repeats the one before.
    """
    mode = reading.settings.trigger
    if trigger.is_text:
        return _text_events(trigger, mode)
    if mode == "auto" and _has_discrete_codes(trigger, reading):
        onsets = np.flatnonzero(np.isfinite(trigger.values))
        return Events(onsets, as_text(trigger.values[onsets]))

    runs = _runs(_mask_idle_bits(trigger, reading))
    zero_is_event = _zero_is_event(trigger, runs, reading)
    # Software writes clean codes, unlike a hardware port, whose bits take a moment to settle.
    from_software = trigger.evidence == "layout" or np.isnan(trigger.values).mean() > 0.5
    if mode == "levels" or (mode == "auto" and (zero_is_event or from_software)):
        return runs.to_events((runs.levels != 0) | zero_is_event)

    runs = _merge_glitches(runs, reading)
    is_resting = runs.levels == _resting_level(runs)
    if mode == "auto" and _holds_levels(trigger, runs, is_resting):
        if runs.lengths[runs.levels != 0].sum() > runs.lengths.sum() / 4:
            reading.guess(
                "trigger",
                "The marker stays at each value for a long time, so each new value is an event "
                "(data.trigger). 0 is not an event, unless data.events names it.",
            )
        return runs.to_events(runs.levels != 0)
    return _find_pulses(trigger, runs, is_resting, reading)


def _is_discrete(is_filled: np.ndarray) -> bool:
    """Return whether a column is mostly empty, and its entries mostly stand alone."""
    runs = _runs(is_filled)
    return bool(0 < is_filled.mean() < 0.5 and np.median(runs.lengths[runs.levels]) < 2)


def _has_discrete_codes(trigger: Trigger, reading: Reading) -> bool:
    if not _is_discrete(np.isfinite(trigger.values)):
        return False
    if reading.is_named_event("0") or not _is_sampled_slowly(trigger.values):
        return True
    reading.guess(
        "events",
        f"{trigger.name} is 0 every few samples, so 0 is not an event unless data.events names it.",
    )
    return False


def _is_sampled_slowly(values: np.ndarray) -> bool:
    """Return whether a column with empty cells is a trigger that has a lower rate than the EEG.

    An oddball task's markers are regular and mostly 0 too, but they lie further apart.
    """
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) < 2 or np.mean(values[rows] == 0) <= _MIN_IDLE_SHARE:
        return False
    steps = np.diff(rows)
    usual_step = np.median(steps)
    regular_share = np.mean(np.abs(steps - usual_step) <= 1)
    return bool(usual_step <= _MAX_TRIGGER_STEP and regular_share > _MIN_REGULAR_SHARE)


def _text_events(trigger: Trigger, mode: str) -> Events:
    cells = trigger.values
    is_filled = cells != ""
    if mode == "auto" and (trigger.is_discrete or _is_discrete(is_filled)):
        rows = np.flatnonzero(is_filled)
    else:
        rows = run_starts(cells)
        rows = rows[is_filled[rows]]
    onsets = []
    names: list[str] = []
    for row, cell in zip(rows.tolist(), cells[rows].tolist(), strict=True):
        codes = cell.split(":") if _SEVERAL_CODES.fullmatch(cell) else [cell]
        onsets += [row] * len(codes)
        names += codes
    return Events(np.array(onsets, int), np.array(names, str))


def _mask_idle_bits(trigger: Trigger, reading: Reading) -> np.ndarray:
    """Return the trigger's codes without the bits that are always high, such as unconnected inputs."""
    values = np.nan_to_num(trigger.values.astype(float), posinf=0, neginf=0)
    if (values != np.round(values)).any() or np.abs(values).max() > _MAX_EXACT_INTEGER:
        return values
    codes = values.astype(np.int64)
    is_biosemi = trigger.name.casefold() == "status"
    if is_biosemi:
        codes &= device_layouts.BIOSEMI_TRIGGER_BITS
    always_high = int(np.bitwise_and.reduce(codes))
    if is_biosemi:
        mask = always_high
    elif always_high >= _MIN_IDLE_BITS:
        mask = always_high & ~_LOW_BYTE
    else:
        return codes  # low bits that all codes share, as 769 and 770 do, are part of the codes
    user_named_full_code = any(name.isdecimal() and int(name) & mask == mask for name in reading.named_events)
    is_ever_idle = (codes == always_high).any()
    if mask == 0 or user_named_full_code or not is_ever_idle:
        return codes
    reading.guess(
        "events",
        f"Bits of {trigger.name} that are always high carry no code, and were masked: {mask} is subtracted "
        "from each value. data.events may name the unmasked values instead.",
    )
    return codes & ~mask


def _zero_is_event(trigger: Trigger, runs: _Runs, reading: Reading) -> bool:
    """Return whether 0 is a class, as where a column has 0 for eyes open and 1 for eyes closed."""
    settings = reading.settings
    if settings.events:
        return "0" in settings.events
    if not settings.windows or settings.window:
        return False
    labels_every_sample = _LABEL_NAME.search(trigger.name) and not np.isnan(trigger.values).any()
    nonzero_lengths = runs.lengths[runs.levels != 0]
    if labels_every_sample and len(nonzero_lengths) and np.median(nonzero_lengths) > _MAX_PULSE_SAMPLES:
        reading.guess("events", f"{trigger.name} labels every sample, so its 0 is a class too (data.events).")
        return not settings.background
    return False


def _merge_glitches(runs: _Runs, reading: Reading) -> _Runs:
    """Merge the one-sample steps in which a port's bits settle into the code beside them."""
    levels = runs.levels
    is_brief = (runs.lengths == 1) & (levels != 0)
    # A pulse is a sequence of runs of one sign. If all of its runs are brief, its highest level is the code.
    pulse_starts = run_starts(np.sign(levels))
    pulse_of_run = np.searchsorted(pulse_starts, np.arange(len(levels)), side="right") - 1
    pulse_is_brief = np.logical_and.reduceat(is_brief, pulse_starts)[pulse_of_run]
    is_peak = np.abs(levels) == np.maximum.reduceat(np.abs(levels), pulse_starts)[pulse_of_run]
    keep = ~is_brief | (is_peak & pulse_is_brief)
    reading.count("One-sample trigger glitches merged into the adjacent code", np.sum(~keep))

    kept = np.flatnonzero(keep)
    kept = kept[run_starts(levels[kept])]  # equal neighbours become one run
    starts = runs.starts[kept]
    if levels[kept[0]] == 0:
        starts[0] = 0
    return _Runs(starts, levels[kept], np.diff(starts, append=runs.lengths.sum()))


def _resting_level(runs: _Runs) -> float:
    """Return the level between pulses: 0, or a positive minimum where the trigger starts and mostly stays."""
    first = runs.levels[0]
    starts_at_positive_minimum = first > 0 and first == runs.levels.min()
    mostly_stays = runs.lengths[runs.levels == first].sum() > _MIN_IDLE_SHARE * runs.lengths.sum()
    return first if starts_at_positive_minimum and mostly_stays and len(runs.levels) > 2 else 0


def _holds_levels(trigger: Trigger, runs: _Runs, is_resting: np.ndarray) -> bool:
    """Return whether a trigger looks like a label for every sample, and not like pulses."""
    if trigger.evidence == "type":
        return False
    if _LABEL_NAME.search(trigger.name):
        return True
    if _HARDWARE_NAME.search(trigger.name) and is_resting.sum() > 2:
        return False
    # The first run is left out, since the recording may start long before the experiment.
    lengths = runs.lengths[1:]
    return bool(lengths[is_resting[1:]].sum() <= lengths.sum() / 2)


def _find_pulses(trigger: Trigger, runs: _Runs, is_resting: np.ndarray, reading: Reading) -> Events:
    levels = runs.levels
    is_event = np.r_[False, np.abs(levels[1:]) >= np.abs(levels[:-1])]
    if trigger.evidence != "type":
        # Unlike MNE's stim channels, a column may start on a cue, and may step from 1 straight to -1.
        same_pulse_later = (is_event & (levels == levels[0]) & (runs.lengths == runs.lengths[0])).any()
        is_event[0] = levels[0] != 0 and not is_resting[0] and (runs.lengths[0] == 1 or same_pulse_later)
        is_event[1:] |= levels[1:] * levels[:-1] < 0
    if levels[0] != 0 and not is_event[0]:
        reading.guess(
            "trigger", "A trigger level that is present from the first sample is not an event (data.trigger)."
        )
    returns_to_previous_level = np.zeros(len(levels), bool)
    returns_to_previous_level[2:] = levels[2:] == levels[:-2]
    is_step_down = ~is_event & ~is_resting & ~returns_to_previous_level & (levels != 0)
    reading.count(
        "Steps down to a lower code, ignored as in MNE (data.trigger=levels makes them events)",
        np.sum(is_step_down[1:]),
    )
    return runs.to_events(is_event)


class _Candidate(NamedTuple):
    trigger: Trigger
    events: Events


def combine_events(
    triggers: Sequence[Trigger], origin: str, reading: Reading
) -> tuple[Events, list[Trigger]]:
    """Choose among the possible triggers of a recording, and merge the events of those that are chosen.

    Args:
        triggers: Every channel or column that may hold events.
        origin: What to call the recording in messages.
        reading: The settings, and where the choice is noted.

    Returns:
        The events in order of time, and the triggers that they come from.

    Raises:
        DataError: If several triggers disagree, and nothing tells which is meant.
    """
    candidates = _best_candidates(triggers, reading.muted() if reading.has_events_beside else reading)
    if not candidates:
        return Events(np.array([], int), np.array([], str)), []
    chosen = [candidate.trigger for candidate in candidates]
    if reading.has_events_beside:  # these events will be replaced, so there is nothing to settle or report
        return candidates[0].events, chosen
    trigger_names = [trigger.name for trigger in chosen]
    onsets = np.concatenate([candidate.events.onsets for candidate in candidates])
    names = [candidate.events.names for candidate in candidates]
    codes = [set(each.tolist()) for each in names]

    if len(chosen) > 1 and chosen[0].evidence != "type":
        never_coincide = len(set(onsets.tolist())) == len(onsets)
        one_trigger_per_class = never_coincide and all(len(each) == 1 for each in codes)
        if not one_trigger_per_class or chosen[0].evidence == "values":
            raise DataError(
                f"The events of {origin} could come from {' or '.join(trigger_names)}, which disagree. "
                f"Choose with data.marker, as in data.marker={trigger_names[0]}."
            )
    triggers_share_a_code = sum(map(len, codes)) > len(set.union(*codes))
    if triggers_share_a_code:  # the same code on two triggers is two different events
        for i, trigger in enumerate(chosen):
            if len(codes[i]) == 1:
                names[i] = np.full(len(names[i]), trigger.name)
            else:
                names[i] = np.char.add(f"{trigger.name}/", names[i])
    if not reading.settings.marker:
        reading.guess("marker", f"Events come from {', '.join(trigger_names)}. Override with data.marker.")
    by_time = np.argsort(onsets, kind="stable")
    return Events(onsets[by_time], np.concatenate(names)[by_time]), chosen


def _best_candidates(triggers: Sequence[Trigger], reading: Reading) -> list[_Candidate]:
    """Return the triggers with events and the strongest evidence; only the first if the rest repeat it."""
    triggers = [trigger for trigger in triggers if trigger.evidence != "values"] or triggers
    candidates = [_Candidate(trigger, find_events(trigger, reading)) for trigger in triggers]
    candidates = [each for each in candidates if len(each.events.onsets)]

    from_layout = [each for each in candidates if each.trigger.evidence == "layout"]
    if from_layout:
        preferred = min(from_layout, key=lambda each: device_layouts.marker_rank(each.trigger.name))
        candidates = [preferred, *(each for each in candidates if each.trigger.evidence != "layout")]
    for composite_name in _COMPOSITE_CHANNELS:
        for candidate in candidates:
            if candidate.trigger.name.casefold() == composite_name:
                return [candidate]
    candidates = [each for each in candidates if each.trigger.evidence == "type"] or candidates
    if all(is_redundant(other.events, given=candidates[0].events) for other in candidates[1:]):
        return candidates[:1]
    return candidates


def is_redundant(events: Events, *, given: Events) -> bool:
    """Return whether `events` has the onsets of `given`, and names that are determined by its names."""
    if not np.array_equal(events.onsets, given.onsets):
        return False
    name_pairs = set(zip(given.names.tolist(), events.names.tolist(), strict=True))
    return len(name_pairs) == len(set(given.names))


def set_event_ends(recording: Recording, triggers: Sequence[Trigger], events: Events) -> None:
    """Record that each event lasts for as long as its trigger keeps its value."""
    for trigger in triggers:
        values = trigger.values if trigger.is_text else np.nan_to_num(trigger.values)
        starts = run_starts(values)
        on_this_trigger = np.isin(events.onsets, starts)
        onsets = events.onsets[on_this_trigger]
        stops = np.r_[starts, len(values)][np.searchsorted(starts, onsets, "right")]
        recording.set_ends(onsets, events.names[on_this_trigger], stops)
