"""What every reader yields (`Recording`), and the context in which it reads (`Reading`)."""

import dataclasses
import datetime
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jeeg.data.channel_types import ChannelType, RoleGuess, type_from_name
from jeeg.data.electrodes import standard_names
from jeeg.data.event_table import EventTable
from jeeg.data.file_names import same_id
from jeeg.data.purpose import Purpose, Training
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.trials import Trials, as_text, default_ch_names


class NoRecordingError(DataError):
    """A valid file that holds something other than EEG, such as a covariance matrix."""


def normalize_event_name(name: str) -> str:
    """Return an event's name in lower case, without spaces and without the `.0` of a whole number."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", re.sub(r"\s+", "", name).casefold())


def event_aliases(name: str) -> set[str]:
    """Return the normalized names that select an event: its own, and each part between / or |.

    So `S1` selects BrainVision's `Stimulus/S  1`, `left` MNE's `auditory/left`, and `Wake` NSRR's
    `Wake|0`.
    """
    normalized = normalize_event_name(name)
    return {normalized, *map(normalize_event_name, re.split(r"[/|]", normalized))}


class MneClock(NamedTuple):
    """How MNE counts a recording's time, as the attributes of a `Raw` with these names do."""

    first_time: float
    sfreq: float
    meas_date: datetime.datetime | None


@dataclasses.dataclass
class Recording:
    """The signals of one file, continuous or epoched, before any preprocessing.

    Attributes:
        origin: Its name in messages.
        signals: (channel, sample) if continuous, (trial, channel, sample) if epoched.
        sfreq: The sampling rate in Hz, or None if the file does not give it.
        ch_names: The channel names; `ch1`, `ch2`, ... if the file gives none.
        ch_types: Each channel's type. Where the file gives none, it follows from the name.
        units: Each channel's unit as the file spells it.
        applied_factors: The factor by which the reader has multiplied each channel.
        doubtful_channels: By name, why a channel that is taken as EEG may be something else.
        events: The name of each event, or the label of each epoch ('' for none).
        onsets: The sample of each event of a continuous recording.
        times: The seconds at which each epoch's event was recorded, if they are known.
        breaks: (sample, seconds lost before it) for each pause or join in a continuous recording.
        part: What tells this recording from the others of its file, such as ', run 2'.
        names: The recording that each epoch was cut from, for `Trials` that are used as a source.
        flagged: Which events or epochs the file marks as artifacts.
        bad_spans: The (start, stop) samples that the file marks as bad.
        bad_channels: The channels that the file marks as bad.
        subject, session: One value, one for each event, or None if only the file's name can tell.
        test_sessions, tmin, simulated, aligned, whole, dataset: As in `Trials`.
        classes, window: The defaults of `data.events` and `data.window` for this dataset.
        volts: True if the format promises volts, False if the unit is unknown, None if it is µV for certain.
        ragged: Whether the epochs were cropped to a length that depends on the file.
        path: The file that was read.
        ends: The sample at which each event with a duration ends, by its (onset, name).
        joined: Whether each segment between `breaks` is a separate trial, subject or session.
        ids_per_sample: Each sample's "subject" or "session", where a file gives those.
        label, target: What `data.label_from` or `data.target` names: one value, or one for each event.
        target_name: The name of the target, where the source itself has one.
        target_signal: The target at each sample, where it is a channel.
        original_events: Each event as the source spells it, where `events` holds classes or labels instead.
        event_tables: Every source of events with all its fields, from the weakest to the strongest.
        triggers: The `triggers.Trigger` of each channel that may hold events.
        skipped_spans: The (start, stop) samples in which nothing was acquired.
        clock: For a `Raw`, what places the events that MNE has saved beside it.
        has_fixed_labels: Whether the source has nothing but its labels for `data.marker` to choose from.
        header_subject: Who MNE's `subject_info` says that it is, if anyone.
    """

    origin: str
    signals: np.ndarray
    sfreq: float | None
    ch_names: Sequence[str] = ()
    ch_types: Sequence[ChannelType] = ()
    units: Sequence[str] = ()
    applied_factors: Sequence[float] = ()
    doubtful_channels: dict[str, str] = dataclasses.field(default_factory=dict)
    events: np.ndarray = dataclasses.field(default_factory=lambda: np.array([], str))
    onsets: np.ndarray = dataclasses.field(default_factory=lambda: np.array([], int))
    times: np.ndarray | None = None
    breaks: Sequence[tuple[int, float]] = ()
    part: str = ""
    names: np.ndarray | None = None
    flagged: np.ndarray | bool = False
    bad_spans: Sequence[tuple[int, int]] = ()
    bad_channels: Sequence[str] = ()
    subject: Any = None
    session: Any = None
    test_sessions: Sequence[str] = ()
    classes: dict[str, str] | None = None
    window: tuple[float, float] | None = None
    tmin: float = 0.0
    volts: bool | None = False
    ragged: bool = False
    simulated: bool = False
    aligned: bool = False
    path: Path | None = None
    ends: dict[tuple[int, str], int] = dataclasses.field(default_factory=dict)
    joined: bool = False
    ids_per_sample: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    label: np.ndarray | None = None
    target: np.ndarray | None = None
    target_name: str | None = None
    target_signal: np.ndarray | None = None
    whole: np.ndarray | int = -1
    dataset: np.ndarray | str = ""
    original_events: np.ndarray | None = None
    event_tables: Sequence[EventTable] = ()
    triggers: Sequence[Any] = ()
    skipped_spans: Sequence[tuple[int, int]] = ()
    clock: MneClock | None = None
    has_fixed_labels: bool = False
    header_subject: str | None = None

    def __post_init__(self) -> None:
        if 0 in self.signals.shape:
            raise DataError(f"{self.origin} holds no signals: their shape is {self.signals.shape}.")
        if self.sfreq is not None and not 0 < self.sfreq < np.inf:
            raise DataError(f"{self.origin} gives a sampling rate of {self.sfreq}.")
        n_channels = self.signals.shape[-2]
        self.ch_names = _made_unique(standard_names(self.ch_names or default_ch_names(n_channels)))
        if len(self.ch_names) != n_channels:
            raise DataError(
                f"{self.origin} has {n_channels} channels but {len(self.ch_names)} channel names."
            )
        declared_types = self.ch_types or ["eeg"] * n_channels
        self.ch_types = [
            type_from_name(name) if declared == "eeg" else declared
            for name, declared in zip(self.ch_names, declared_types, strict=True)
        ]
        if not self.continuous and not len(self.events):
            self.events = np.full(len(self.signals), "")

    @classmethod
    def of(cls, trials: Trials) -> "Recording":
        """Wrap `Trials` as an epoched recording, so that they can be a source."""
        recording = cls(
            trials.name,
            np.asanyarray(trials.X),
            trials.sfreq,
            trials.ch_names,
            events=trials.labels,
            times=trials.onset,
            names=trials.recording,
            subject=trials.subject,
            session=trials.session,
            test_sessions=trials.test_sessions,
            tmin=trials.tmin,
            simulated=trials.simulated,
            aligned=trials.aligned,
            whole=trials.whole,
            dataset=trials.dataset,
            has_fixed_labels=True,
        )
        if trials.has_target or (trials.event != "").any():
            recording.original_events = trials.event
        if trials.has_target:
            recording.target = trials.target
            recording.target_name = trials.classes[0]
        return recording

    @property
    def continuous(self) -> bool:
        """Whether the signals are continuous, and not epochs."""
        return self.signals.ndim == 2

    @property
    def source_events(self) -> np.ndarray:
        """The name of each event, or the label of each epoch, as the source spells it."""
        return self.events if self.original_events is None else self.original_events

    def channels_of_type(self, *ch_types: str) -> list[int]:
        """Return the indices of the channels that have one of these types."""
        return [i for i, ch_type in enumerate(self.ch_types) if ch_type in ch_types]

    def set_detected_types(self, detected: Sequence[RoleGuess]) -> None:
        """Take each channel's detected type, unless the file itself declares that it is not EEG."""
        ch_types = list(self.ch_types)
        for i, channel in enumerate(detected):
            if ch_types[i] != "eeg":
                continue
            if channel.role != "eeg":
                ch_types[i] = "eog" if channel.role == "eog" else "other"
            elif channel.doubt:
                self.doubtful_channels[self.ch_names[i]] = channel.doubt
        self.ch_types = ch_types

    def _segments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first sample of each contiguous segment, and the seconds of pause before it in all."""
        starts, lost = np.reshape([(0, 0.0), *sorted(self.breaks)], (-1, 2)).T
        return starts, np.cumsum(lost)

    def seconds(self, samples: np.ndarray, sfreq: float) -> np.ndarray:
        """Convert sample indices to seconds since the recording began, pauses included."""
        starts, lost = self._segments()
        return samples / sfreq + lost[np.searchsorted(starts[1:], samples, side="right")]

    def samples(self, seconds: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
        """Convert seconds since the recording began to sample indices.

        Returns:
            The samples, and whether each time falls in a pause. Such a time gets the sample after the pause.
        """
        starts, lost = self._segments()
        start_times = (starts - 0.5) / sfreq + lost
        segment = np.searchsorted(start_times[1:], seconds, side="right")
        samples = np.round((seconds - lost[segment]) * sfreq)
        stops = np.r_[starts[1:], np.inf][segment]
        return np.minimum(samples, stops).astype(int), samples >= stops

    def replace_events(self, onsets: np.ndarray, names: np.ndarray, stops: np.ndarray) -> None:
        """Replace the events of a continuous recording. `onsets` and `stops` are in samples."""
        self.onsets = onsets
        self.events = names
        self.ends = {}
        self.set_ends(onsets, names, stops)
        for key, ids in self.ids_per_sample.items():
            setattr(self, key, ids.take(onsets, mode="clip") if len(onsets) else ids[0])

    def add_joins(self, samples: Sequence[int]) -> None:
        """Add breaks at which no time is known to be lost."""
        inside = {sample for sample in samples if 0 < sample < self.signals.shape[1]}
        new = inside - {sample for sample, _ in self.breaks}
        self.breaks = sorted([*self.breaks, *((sample, 0.0) for sample in new)])

    def set_ends(self, onsets: np.ndarray, names: np.ndarray, stops: np.ndarray) -> None:
        """Record the sample at which each event ends. Of two with one onset and name, the longer counts."""
        for onset, name, stop in zip(onsets.tolist(), names.tolist(), stops.tolist(), strict=True):
            self.ends[onset, name] = max(stop, self.ends.get((onset, name), stop))

    def set_trials(self, starts: np.ndarray, labels: np.ndarray) -> None:
        """Declare the continuous signal to be trials of any lengths, end to end, with these first samples."""
        self.onsets = starts
        self.events = labels
        self.joined = True
        self.breaks = [(int(start), 0.0) for start in starts[1:]]
        self.ends = {}
        self.set_ends(starts, labels, np.r_[starts[1:], self.signals.shape[1]])

    def set_ids_per_sample(self, key: str, ids: np.ndarray) -> None:
        """Set each sample's "subject" or "session" (the `key`). Each change of it becomes a break."""
        ids = as_text(ids)
        self.ids_per_sample[key] = ids
        setattr(self, key, ids[self.onsets] if len(self.onsets) else ids[0])
        changes = np.flatnonzero(ids[1:] != ids[:-1]) + 1
        breaks = dict.fromkeys(changes.tolist(), 0.0) | dict(self.breaks)
        self.breaks = sorted(breaks.items())
        if len(changes):
            self.joined = True


def _made_unique(names: Sequence[str]) -> tuple[str, ...]:
    """Number the repeats of a name: EEG, EEG-2, EEG-3."""
    counts: Counter[str] = Counter()
    unique = []
    for name in names:
        counts[name] += 1
        unique.append(name if counts[name] == 1 else f"{name}-{counts[name]}")
    return tuple(unique)


@dataclasses.dataclass
class Reading:
    """The context of one load: its settings and purpose, what the files held, and the notes for the user.

    Attributes:
        settings: The `data.*` keys.
        purpose: Whether the data are for training or for a prediction.
        source: The name of the source that is being read.
        ragged: Whether some trials were cropped to a length that depends on their file.
        tables_beside: The event files beside the file that is being read.
        has_events_beside: Whether one of those replaces the file's own events.
        event_counts: How often each event name has occurred.
        known_events: The events that an annotation file would have listed, had they occurred.
        missing_events_hint: A sentence on why a recording may have no events, or ''.
        seen_ids: Every subject and session that has occurred, under "subjects" and "sessions".
        matched_ids: The items of `data.subjects` and `data.sessions` that have matched one of those.
        guesses: The text of each guess, and the key that overrides it.
        sessions_from_file_order: The sources whose sessions are only the order of their files.
        reported_rules: The rules that read a subject from a path and have been reported with an example.
        physionet_tasks: The tasks of the PhysioNet motor imagery runs that have been read.
        tables: The columns of each table that has been read, by its path.
    """

    settings: DataSettings
    purpose: Purpose = dataclasses.field(default_factory=Training)
    source: str = ""
    ragged: bool = False
    tables_beside: Sequence[EventTable] = ()
    has_events_beside: bool = False
    event_counts: Counter[str] = dataclasses.field(default_factory=Counter)
    known_events: set[str] = dataclasses.field(default_factory=set)
    missing_events_hint: str = ""
    seen_ids: defaultdict[str, set[str]] = dataclasses.field(default_factory=lambda: defaultdict(set))
    matched_ids: defaultdict[str, set[str]] = dataclasses.field(default_factory=lambda: defaultdict(set))
    guesses: dict[str, str] = dataclasses.field(default_factory=dict)
    sessions_from_file_order: set[str] = dataclasses.field(default_factory=set)
    reported_rules: set[str] = dataclasses.field(default_factory=set)
    physionet_tasks: set[str] = dataclasses.field(default_factory=set)
    tables: dict[Path, dict[str, list[str]]] = dataclasses.field(default_factory=dict)
    # Each note's logging level, and its count if it has one.
    _notes: dict[str, tuple[int, int | None]] = dataclasses.field(default_factory=dict)

    # What is asked for

    @property
    def wanted_channels(self) -> tuple[str, ...]:
        """The channels that `data.channels` or the trained model names. Empty stands for all EEG channels."""
        return self.purpose.wanted_channels(self.settings)

    @property
    def needs_labels(self) -> bool:
        """Whether the classes have to come from the recording's own events."""
        return self.purpose.requires_labels and not (self.settings.target or self.settings.label_from)

    @property
    def marker_needed(self) -> bool:
        """Whether the file that is being read must have `data.marker`, since no file beside it does."""
        is_beside = any(table.has_field(self.settings.marker) for table in self.tables_beside)
        return self.purpose.strict_settings and not is_beside

    @property
    def named_events(self) -> list[str]:
        """The events that `data.events` or the trained model names."""
        return [*(self.settings.events or ()), *self.purpose.model_classes]

    def is_named_event(self, name: str) -> bool:
        """Tell whether an event is one of `named_events`, in any spelling."""
        return not event_aliases(name).isdisjoint(map(normalize_event_name, self.named_events))

    def target_name(self, recording: Recording) -> str | None:
        """Return the name of the number to predict, or None if classes are predicted."""
        return self.purpose.target_name(self.settings.target or recording.target_name)

    def slides_over(self, recording: Recording) -> bool:
        """Tell whether windows slide over the recording itself, and are not cut from trials at its events."""
        if not recording.continuous:
            return False
        epoch_window = self.settings.window or recording.window
        return bool(self.purpose.stride or (self.settings.windows and not epoch_window))

    def is_selected(self, key: str, name: str) -> bool:
        """Tell whether `data.subjects` or `data.sessions` (the `key`) selects `name`, and record the name."""
        wanted = getattr(self.settings, key) or ()
        aliases = (name, f"{self.source}-{name}")
        matches = [item for item in wanted if any(same_id(item, alias) for alias in aliases)]
        self.seen_ids[key].add(name)
        self.matched_ids[key].update(matches)
        return not wanted or bool(matches)

    def check_size(self, n_bytes: float, what: str) -> None:
        """Raise if `what` would take more memory than `data.max_gb`."""
        if n_bytes > self.settings.max_gb * 1e9:
            gigabytes = float(f"{n_bytes / 1e9:.3g}")
            raise DataError(
                f"{what} would take {gigabytes:,g} GB, over the limit of {self.settings.max_gb:g} GB. If "
                "that size is right and the memory is there, raise data.max_gb."
            )

    # Notes for the user. Each is reported once, however many files it applies to.

    def muted(self) -> "Reading":
        """Return a context with the same settings, whose notes go nowhere."""
        return Reading(self.settings, self.purpose)

    def note(self, text: str) -> None:
        """Report a decision."""
        self._notes[text] = logging.INFO, None

    def warn(self, text: str) -> None:
        """Report something that may spoil a result."""
        self._notes[text] = logging.WARNING, None

    def guess(self, key: str, text: str) -> None:
        """Report a guess that `data.KEY` overrides."""
        self.assume(key, text)
        self.note(text)

    def assume(self, key: str, text: str) -> None:
        """Record a guess that is nearly always right. Only `jeeg inspect` reports it."""
        self.guesses[text] = f"data.{key}"

    def count(self, what: str, number: int | np.integer) -> None:
        """Add to a count over all files, which is reported as a warning unless it is 0."""
        if number:
            _, before = self._notes.get(what, (logging.WARNING, 0))
            self._notes[what] = logging.WARNING, (before or 0) + int(number)

    def drop(self, keep: np.ndarray, bad: np.ndarray, reason: str) -> np.ndarray:
        """Return the mask `keep` without the `bad` trials, and count those under `reason`."""
        self.count(reason, np.count_nonzero(keep & bad))
        return keep & ~bad

    def drop_artifacts(self, keep: np.ndarray, flagged: np.ndarray) -> np.ndarray:
        """Return the mask `keep`, without the `flagged` trials if `data.artifacts` is `drop`."""
        if self.settings.artifacts == "drop":
            return self.drop(keep, flagged, "Trials dropped because they are marked as artifacts")
        n_flagged = np.count_nonzero(keep & flagged)
        self.count("Trials marked as artifacts and kept (data.artifacts=drop drops them)", n_flagged)
        return keep

    @property
    def notes(self) -> list[tuple[int, str]]:
        """Each note's logging level and sentence."""
        return [(level, text if n is None else f"{text}: {n}.") for text, (level, n) in self._notes.items()]
