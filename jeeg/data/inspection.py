"""For `jeeg inspect`: summarise a source's recordings before epoching, and suggest the keys that it needs."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from jeeg.data import event_rules, triggers
from jeeg.data.preprocessing import channels, events, quality, units
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.schema import escape_name
from jeeg.trials import as_text, listed, natural_order

_EXCERPT_SECONDS = 12
_MAX_LISTED_IDS = 9
_CHANNEL_TYPE_TITLES = {"eeg": "EEG", "eog": "Eye", "other": "Other"}
# Fields that place or number an event, and so are not offered as its class.
_BOOKKEEPING_FIELDS = ("onset", "duration", "sample", "latency", "urevent", "epoch")
_MIN_TRIALS_PER_CLASS = 5  # a rarer event is not suggested as a class
# Cues in quick succession suggest evoked responses, and slower ones a change of rhythm. All in seconds.
_MIN_RHYTHM_INTERVAL = 1.5
_MAX_RHYTHM_WINDOW = 4.0
_ERP_WINDOW = 0.8


class Excerpt(NamedTuple):
    """A few seconds of unfiltered signals, to plot.

    Attributes:
        origin: The recording that they are from.
        signals: (channel, sample) in µV.
        times: (sample,) in seconds.
        events: The (time in seconds, name) of each event in that span.
    """

    origin: str
    signals: np.ndarray
    times: np.ndarray
    ch_names: list[str]
    events: list[tuple[float, str]]
    sfreq: float


class SourceSummary:
    """What a source's recordings hold, collected one recording at a time without keeping the signals.

    Attributes:
        name: The source's name.
        files: A line of text on each recording.
        events: How often each event occurs.
        markers: For each field or trigger channel that `data.marker` can name, how often each value occurs.
        details: For each title, such as "Rate" or "EEG", the distinct lines of text as the keys of a dict.
        rates: The sampling rates, with None for a recording that gives none.
        excerpt: From the first recording with events, or else the first of all.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.files: list[str] = []
        self.events: Counter[str] = Counter()
        self.markers: dict[str, Counter[str]] = {}
        self.details: dict[str, dict[str, None]] = {}
        self.rates: set[float | None] = set()
        self.excerpt: Excerpt | None = None
        self._has_default_classes = False
        self._keys_of_annotations: dict[str, str] = {}
        # The (seconds, names) of the events of each continuous recording that has no default window.
        self._timelines: list[tuple[np.ndarray, np.ndarray]] = []
        # The seconds from each of those events to the next pause or join.
        self._seconds_left: list[float] = []

    def add(self, recording: Recording, reading: Reading) -> None:
        """Add one recording to the summary."""
        sfreq = recording.sfreq or reading.settings.sfreq
        self.rates.add(sfreq)
        self._add_details("Rate", [f"{sfreq:g} Hz" if sfreq else "not given (set data.sfreq)"])
        self._add_channels(recording)
        subjects = np.unique(as_text(recording.subject)).tolist()
        sessions = np.unique(as_text(recording.session)).tolist()
        self._add_details("Subjects", subjects)
        self._add_details("Sessions", sessions)
        self.files.append(
            f"{recording.origin}: subject {listed(subjects, _MAX_LISTED_IDS)}; "
            f"session {listed(sessions, _MAX_LISTED_IDS)}; {_describe_size(recording, sfreq)}"
        )
        self.events.update(name for name in recording.events.tolist() if name)
        for name, values in _marker_choices(recording, reading).items():
            self.markers.setdefault(name, Counter()).update(values)
        self._has_default_classes |= bool(recording.classes)
        tables = [table for table in recording.event_tables if event_rules.replaces_events(table, reading)]
        if tables and recording.continuous and not (reading.settings.label_from or reading.settings.target):
            self._keys_of_annotations |= tables[-1].suggested_keys
        if recording.continuous and sfreq:
            eeg = [i for i, channel_type in enumerate(recording.ch_types) if channel_type == "eeg"]
            if eeg:  # on a copy, only for the notes on what loading will repair
                quality.repair(recording.signals[eeg].astype(float, copy=False), sfreq, reading)
            if not recording.window:
                self._timelines.append((recording.seconds(recording.onsets, sfreq), recording.events))
                self._seconds_left += _seconds_to_next_break(recording, sfreq)
        self._update_excerpt(recording, sfreq, reading)

    def _add_details(self, title: str, lines: list[str]) -> None:
        """Add lines under a title. A title without lines is added too, to keep the titles in order."""
        self.details.setdefault(title, {}).update(dict.fromkeys(lines))

    def _add_channels(self, recording: Recording) -> None:
        types = list(zip(recording.ch_names, recording.ch_types, strict=True))
        for wanted, title in _CHANNEL_TYPE_TITLES.items():
            names = [name for name, channel_type in types if channel_type == wanted]
            self._add_details(title, [f"{len(names)} channel(s): {', '.join(names)}"] if names else [])
        suspects = [f"{name} ({reason})" for name, reason in quality.suspect_channels(recording).items()]
        self._add_details("Suspect", [f"{recording.origin}: {', '.join(suspects)}"] if suspects else [])

    def _update_excerpt(self, recording: Recording, sfreq: float | None, reading: Reading) -> None:
        to_microvolts = units.to_microvolts(recording, reading)
        try:
            picks, _ = channels.pick(recording, reading)
        except DataError:  # loading the trials reports this
            return
        is_better = self.excerpt is None or (len(recording.events) > 0 and not self.excerpt.events)
        if sfreq and is_better:
            self.excerpt = _make_excerpt(recording, picks, to_microvolts, sfreq)

    def suggest_keys(self, reading: Reading) -> dict[str, str]:
        """Return values for keys such as `data.window`, where training needs them and they are unset."""
        settings = reading.settings
        suggested: dict[str, str] = {}
        if settings.windows or not self._timelines:
            return suggested
        if self._keys_of_annotations and not settings.window:
            return {
                key: value for key, value in self._keys_of_annotations.items() if not getattr(settings, key)
            }
        if settings.events:
            cues = [name for wanted in settings.events for name in events.matching(wanted, self.events)]
        else:
            cues = list(self.events)
            frequent = [name for name in cues if self.events[name] >= _MIN_TRIALS_PER_CLASS]
            if not self._has_default_classes and 1 < len(frequent) < len(self.events):
                cues = frequent
                suggested["events"] = ",".join(map(escape_name, natural_order(cues)))
        if self.events and not settings.window:
            # A file of segments may have less than the usual window after its events.
            available = np.floor(100 * np.median(self._seconds_left or [np.inf])) / 100
            suggested["window"] = f"0,{min(self._suggest_window_seconds(cues), available or np.inf):g}"
        return suggested

    def _suggest_window_seconds(self, cues: list[str]) -> float:
        intervals: list[float] = []
        for seconds, names in self._timelines:
            intervals.extend(np.diff(np.unique(seconds[np.isin(names, cues)])))
        if not intervals or (interval := np.median(intervals)) < _MIN_RHYTHM_INTERVAL:
            return _ERP_WINDOW
        half_seconds = np.floor(2 * interval + 0.1)  # the margin keeps 1.99 s from becoming 1.5 s
        return min(_MAX_RHYTHM_WINDOW, half_seconds / 2)


def _seconds_to_next_break(recording: Recording, sfreq: float) -> list[float]:
    """Return a time for each event, which is infinite if no break follows it."""
    breaks = np.unique([*(sample for sample, _ in recording.breaks), np.inf])
    following = breaks[np.searchsorted(breaks, recording.onsets, "right")]
    return ((following - recording.onsets) / sfreq).tolist()


def _marker_choices(recording: Recording, reading: Reading) -> dict[str, list[str]]:
    """Return the events that each value of `data.marker` would give. Of two sources, the stronger counts."""
    choices = {}
    for trigger in recording.triggers:
        choices[trigger.name] = triggers.find_events(trigger, reading.muted()).names.tolist()
    for table in recording.event_tables:
        is_event = ~event_rules.are_marks(table.names, reading) | (not recording.continuous)
        for name, cells in table.fields.items():
            if name.casefold() not in _BOOKKEEPING_FIELDS:
                choices[name] = cells[is_event & (cells != "")].tolist()
    return {name: values for name, values in choices.items() if values}


def _describe_size(recording: Recording, sfreq: float | None) -> str:
    n_samples = recording.signals.shape[-1]
    if not recording.continuous:
        return f"{len(recording.signals)} trials of {n_samples} samples"
    duration = f"{n_samples / sfreq:.1f} s" if sfreq else f"{n_samples} samples"
    return f"{duration}, {len(recording.events)} event(s)"


def _make_excerpt(recording: Recording, picks: list[int], to_microvolts: np.ndarray, sfreq: float) -> Excerpt:
    length = round(_EXCERPT_SECONDS * sfreq)
    n_samples = recording.signals.shape[-1]
    if recording.continuous:  # from a second before the middle event
        onsets = recording.onsets
        middle = onsets[(len(onsets) - 1) // 2] if len(onsets) else 0
        start = max(0, min(middle - round(sfreq), n_samples - length))
        signals = recording.signals[picks, start : start + length]
        times = recording.seconds(start + np.arange(signals.shape[1]), sfreq)
        event_times = recording.seconds(onsets, sfreq)
    else:  # the first trials, side by side
        trials = recording.signals[: max(1, length // n_samples), picks, :length]
        signals = np.concatenate(list(trials), axis=1)
        times = np.arange(signals.shape[1]) / sfreq
        event_times = np.arange(len(trials)) * n_samples / sfreq + max(0, -recording.tmin)
    all_events = zip(event_times.tolist(), recording.events.tolist(), strict=False)
    return Excerpt(
        origin=recording.origin,
        signals=signals * to_microvolts[picks, None],
        times=times,
        ch_names=[recording.ch_names[i] for i in picks],
        events=[(second, name) for second, name in all_events if times[0] <= second <= times[-1]],
        sfreq=sfreq,
    )
