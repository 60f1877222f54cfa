"""What every reader yields (`Recording`), and what it is told and tells back (`Reading`)."""

import dataclasses
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jeeg.data.channel_types import Kind, Verdict, kind_of
from jeeg.data.electrodes import standard_names
from jeeg.data.file_names import same_id
from jeeg.data.purpose import Prediction, Purpose, Training
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.trials import Trials, as_text

_MARK = re.compile(
    r"(?i:bad(?![a-z])|edge$|edge[ _]boundary|boundary$|new segment)|(BAD|Bad)(?=[A-Z][a-z])|BAD(?=[a-z])"
)
_JOIN = re.compile(r"^edge$|boundary$|^new segment", re.IGNORECASE)


class NoRecordingError(DataError):
    """A sound file that holds something other than EEG, such as a covariance."""


def spellings(name: str) -> set[str]:
    """BrainVision's `Stimulus/S  1` answers to `S1` too, and each part of MNE's `auditory/left` to itself."""
    compact = compacted(name)
    return {compact, *map(compacted, compact.split("/"))}


def compacted(name: str) -> str:
    """Return an event's name without its spaces, its letter case and the `.0` of a whole number."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", re.sub(r"\s+", "", name).casefold())


@dataclasses.dataclass
class Recording:
    """One file's signals before any preparation.

    Attributes:
        origin: What to call it in messages.
        signals: (channel, sample) if continuous, (trial, channel, sample) if already cut.
        ch_names, kinds: Empty where the file gives none.
        units: Each channel's unit as the file spells it, and `scaled` the factor that its reader applied.
        doubts: Why a channel that counts as EEG may be none, by name.
        events: The name of each event, or the label of each trial ('' for none).
        onsets: The sample of each event of a continuous recording.
        times: The seconds at which each cut trial's event was recorded, if they are known.
        breaks: The (sample, seconds lost before it) at which a continuous recording starts anew.
        part: What tells this recording from the others of its file, such as ', run 2'.
        names: The recording that each cut trial comes from, where that is not this one.
        flagged: Which events or trials the file marks as artifacts.
        bad_spans: (start, stop) samples that the file marks as bad.
        subject, session: One value, one for each event, or None if only the file's name can tell.
        classes, window: What `data.events` and `data.window` default to for this dataset.
        volts: Whether the format promises volts. None means microvolts for certain.
        ragged: Whether the trials were cropped to a length that depends on the file.
        ends: The sample at which an event that lasts ends, by its (onset, name).
        joined: Whether each stretch between `breaks` is a trial of its own.
        owners: The `subject` or `session` of each sample, where a file gives those.
        label, target: What `data.label_from` or `data.target` names: one value, or one for each event.
        trace: The target at each sample.
        whole, dataset: As in `Trials`.
    """

    origin: str
    signals: np.ndarray
    sfreq: float | None
    ch_names: Sequence[str] = ()
    kinds: Sequence[Kind] = ()
    units: Sequence[str] = ()
    scaled: Sequence[float] = ()
    doubts: dict[str, str] = dataclasses.field(default_factory=dict)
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
    owners: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    label: np.ndarray | None = None
    target: np.ndarray | None = None
    target_name: str | None = None
    trace: np.ndarray | None = None
    whole: np.ndarray | int = -1
    dataset: np.ndarray | str = ""

    def __post_init__(self) -> None:
        if 0 in self.signals.shape:
            raise DataError(f"{self.origin} holds no signals: their shape is {self.signals.shape}.")
        if self.sfreq is not None and not 0 < self.sfreq < np.inf:
            raise DataError(f"{self.origin} gives a sampling rate of {self.sfreq}.")
        count = self.signals.shape[-2]
        names = standard_names(self.ch_names or numbered(count))
        self.ch_names = tuple(
            f"{n}-{names[:i].count(n) + 1}" if n in names[:i] else n for i, n in enumerate(names)
        )
        if len(self.ch_names) != count:
            raise DataError(f"{self.origin} has {count} channels but {len(self.ch_names)} channel names.")
        declared = self.kinds or ["eeg"] * count
        self.kinds = [kind_of(n) if k == "eeg" else k for n, k in zip(self.ch_names, declared, strict=True)]
        if not self.continuous and not len(self.events):
            self.events = np.full(len(self.signals), "")

    @property
    def continuous(self) -> bool:
        return self.signals.ndim == 2

    def take_verdicts(self, verdicts: Sequence[Verdict]) -> None:
        """Leave out of the EEG what was found to be none. What the file itself rules out stays out."""
        kinds = list(self.kinds)
        for i, verdict in enumerate(verdicts):
            if kinds[i] == "eeg" and verdict.role != "eeg":
                kinds[i] = "eog" if verdict.role == "eog" else "other"
            elif kinds[i] == "eeg" and verdict.doubt:
                self.doubts[self.ch_names[i]] = verdict.doubt
        self.kinds = kinds

    def seconds(self, samples: np.ndarray, sfreq: float) -> np.ndarray:
        """Return the time of samples since the recording began, pauses included."""
        at, lost = np.reshape([(0, 0.0), *sorted(self.breaks)], (-1, 2)).T
        return samples / sfreq + np.cumsum(lost)[np.searchsorted(at[1:], samples, side="right")]

    def samples(self, seconds: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the sample at each time, and whether that time is in a pause, whose end stands for it."""
        at, lost = np.reshape([(0, 0.0), *sorted(self.breaks)], (-1, 2)).T
        piece = np.searchsorted(((at - 0.5) / sfreq + np.cumsum(lost))[1:], seconds, side="right")
        samples, ends = np.round((seconds - np.cumsum(lost)[piece]) * sfreq), np.r_[at[1:], np.inf][piece]
        return np.minimum(samples, ends).astype(int), samples >= ends

    def set_annotations(
        self, seconds: np.ndarray, durations: np.ndarray, names: np.ndarray, sfreq: float, reading: "Reading"
    ) -> None:
        """Take these as the events, except for MNE's marks of bad stretches and of joins."""
        marks = {
            name for name in set(names.tolist()) if _MARK.match(name) and not reading.is_named_event(name)
        }
        marked = np.isin(names, list(marks))
        starts, paused = self.samples(seconds, sfreq)
        stops = starts + np.round(durations * sfreq).astype(int)
        bad_spans, breaks, skipped = list(self.bad_spans), list(self.breaks), np.zeros(len(names), bool)
        for name, start, stop in zip(names[marked], starts[marked], stops[marked], strict=True):
            if name.upper() == "BAD_ACQ_SKIP":  # filled with zeros
                breaks += [(start, 0.0), (stop, 0.0)]
                skipped |= (start <= starts) & (starts < stop)
            elif _JOIN.search(name):  # EEGLAB's duration is that of what was cut out
                breaks.append((start, 0.0))
            else:
                bad_spans.append((start, stop))
        self.bad_spans = bad_spans
        self.breaks = [(int(at), lost) for at, lost in breaks if 0 < at < self.signals.shape[1]]
        if plain := [name for name in marks if name.isalpha() and not _JOIN.search(name)]:
            reading.guess(
                "events", f"'{min(plain)}' marks artifacts, as in MNE. data.events can make it a class."
            )
        events = ~marked & (names != "")
        reading.count("Events dropped because they fall in a pause", np.sum(events & (paused | skipped)))
        kept = np.flatnonzero(events & ~paused & ~skipped)
        kept = kept[np.argsort(starts[kept], kind="stable")]
        self.onsets, self.events = starts[kept], names[kept]
        self.ends = {}
        self.set_ends(self.onsets, self.events, self.samples((seconds + durations)[kept], sfreq)[0])

    def set_ends(self, onsets: np.ndarray, names: np.ndarray, stops: np.ndarray) -> None:
        """Note how long events last."""
        for onset, name, stop in zip(onsets.tolist(), names.tolist(), stops.tolist(), strict=True):
            self.ends[onset, name] = max(stop, self.ends.get((onset, name), stop))

    def set_trials(self, starts: np.ndarray, labels: np.ndarray) -> None:
        """Take a continuous signal for trials of any lengths, laid end to end."""
        self.onsets, self.events, self.joined, self.ends = starts, labels, True, {}
        self.breaks = [(int(at), 0.0) for at in starts[1:]]
        self.set_ends(starts, labels, np.r_[starts[1:], self.signals.shape[1]])

    def set_owners(self, key: str, names: np.ndarray) -> None:
        """Take the `subject` or `session` of each sample. No window reaches from one into the next."""
        self.owners[key] = names = as_text(names)
        setattr(self, key, names[self.onsets] if len(self.onsets) else names[0])
        changes = np.flatnonzero(names[1:] != names[:-1]) + 1
        self.breaks = sorted((dict.fromkeys(changes.tolist(), 0.0) | dict(self.breaks)).items())
        self.joined |= bool(len(changes))

    @classmethod
    def of(cls, trials: Trials) -> "Recording":
        """Wrap trials, so that they can be prepared like a file's."""
        same = ("sfreq", "ch_names", "subject", "session", "test_sessions", "tmin", "simulated", "aligned")
        own: dict[str, Any] = {"events": trials.labels, "times": trials.onset, "names": trials.recording}
        own |= {"whole": trials.whole, "dataset": trials.dataset}
        if trials.has_target:
            own |= {"target": trials.target, "target_name": trials.classes[0]}
        return cls(trials.name, np.asanyarray(trials.X), **own, **{k: getattr(trials, k) for k in same})


def numbered(count: int) -> tuple[str, ...]:
    """Return the names of channels that have none."""
    return tuple(f"ch{i + 1}" for i in range(count))


@dataclasses.dataclass
class Reading:
    """The context of one load: its settings and purpose, what the files held, and the notes for the user.

    Attributes:
        settings: The `data.*` keys.
        purpose: Whether the data are for training or for a prediction.
        source: The name of the source that is being read.
        ragged: Whether some trials were cropped to a length that depends on their file.
        marker_needed: Whether `data.marker` must be in the current file, which may have an event table too.
        event_counts: How often each event name has occurred.
        seen_ids: Every subject and session that has occurred, under "subjects" and "sessions".
        matched_ids: The entries of `data.subjects` and `data.sessions` that have matched one of those.
        guesses: The text of each guess, and the key that overrides it.
        counted_sessions: The sources whose sessions are only the order of their files.
        reported_rules: The rules for reading a subject from a path of which an example has been noted.
        physionet_tasks: The tasks of the PhysioNet motor imagery runs that have been read.
        tables: The columns of each table that has been read, by its path.
    """

    settings: DataSettings
    purpose: Purpose = dataclasses.field(default_factory=Training)
    source: str = ""
    ragged: bool = False
    marker_needed: bool = True
    event_counts: Counter[str] = dataclasses.field(default_factory=Counter)
    seen_ids: defaultdict[str, set[str]] = dataclasses.field(default_factory=lambda: defaultdict(set))
    matched_ids: defaultdict[str, set[str]] = dataclasses.field(default_factory=lambda: defaultdict(set))
    guesses: dict[str, str] = dataclasses.field(default_factory=dict)
    counted_sessions: set[str] = dataclasses.field(default_factory=set)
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
    def named_events(self) -> list[str]:
        """The events that `data.events` or the trained model names."""
        return [*(self.settings.events or ()), *self.purpose.model_classes]

    def is_named_event(self, name: str) -> bool:
        """Tell whether an event is one of `named_events`, in any spelling."""
        return not spellings(name).isdisjoint(map(compacted, self.named_events))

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

    say = note  # SHIM: say -> note
    allow = check_size  # SHIM: allow -> check_size
    wants = is_selected  # SHIM: wants -> is_selected
    slides = slides_over  # SHIM: slides -> slides_over
    names_event = is_named_event  # SHIM: names_event -> is_named_event

    @property  # SHIM: events -> event_counts
    def events(self) -> Counter[str]:
        return self.event_counts

    @property  # SHIM: met -> seen_ids, matched_ids; ["ways"] -> reported_rules; ["tasks"] -> physionet_tasks
    def met(self) -> dict[str, set[str]]:
        keys = ("subjects", "sessions")
        ids = {k: self.seen_ids[k] for k in keys} | {f"chosen {k}": self.matched_ids[k] for k in keys}
        return ids | {"ways": self.reported_rules, "tasks": self.physionet_tasks}

    @property  # SHIM: lenient -> not purpose.requires_labels
    def lenient(self) -> bool:
        return not self.purpose.requires_labels

    @property  # SHIM: stride -> purpose.stride
    def stride(self) -> float | None:
        return self.purpose.stride

    # `like.ch_names` -> wanted_channels, or purpose.model_channels (axes, table's `asked`).
    # `like is None` -> purpose.default_subject; purpose.discovers_classes (class folders);
    # not purpose.keeps_every_trial (graz); purpose.strict_settings (pattern, marker, variables, board, rate).
    @property  # SHIM: like -> see above
    def like(self) -> Trials | None:
        if not isinstance(model := self.purpose, Prediction):
            return None
        X = np.empty((0, len(model.model_channels), model.n_samples))
        return Trials(X, None, model.sfreq, classes=model.model_classes, ch_names=model.model_channels)
