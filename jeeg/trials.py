"""`Trials`, the one data type that readers return and everything else takes."""

import dataclasses
import hashlib
import html
import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jeeg import windows
from jeeg.errors import DataError
from jeeg.targets import Classification, Regression, Target
from jeeg.windows import TrialArray, Windows

UNLABELLED = -1
# The value of each optional per-trial attribute where the source does not give it.
_UNKNOWN = {"recording": "", "onset": np.nan, "dataset": "", "whole": -1, "target": np.nan, "event": ""}
PER_TRIAL = ("subject", "session", *_UNKNOWN)


def natural_order(names: Iterable[Any]) -> list[str]:
    """Return the distinct names as text, sorted so that -1 < 2 < 10 and S2 < S10."""
    return sorted({str(name) for name in names}, key=_natural_key)


def _natural_key(name: str) -> tuple[Any, ...]:
    """Numbers come first, by value. Other names follow, with their runs of digits compared as numbers."""
    if re.fullmatch(r"-?\d+(\.\d+)?", name):
        return 0, float(name), name
    parts = re.split(r"(\d+)", name)  # text and digits in turn
    return 1, [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def listed(names: Iterable[str], limit: int = 30) -> str:
    """Join the distinct names for a message, in natural order. Those beyond `limit` are only counted."""
    ordered = natural_order(names)
    text = ", ".join(ordered[:limit])
    return f"{text} and {len(ordered) - limit} more" if len(ordered) > limit else text


def as_text(values: ArrayLike) -> np.ndarray:
    """Return labels or identifiers as a flat array of text; 769.0 becomes '769'."""
    array = np.asarray(values).ravel()
    if array.dtype.kind == "f" and np.isfinite(array).all() and (array == np.round(array)).all():
        array = array.astype(np.int64)
    return np.char.decode(array, "utf-8") if array.dtype.kind == "S" else array.astype(str)


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Trials:
    """EEG trials (epochs) of equal length, with their labels and their origin.

    The constructor takes the attributes below. Without `classes`, `y` holds labels of any type, which are
    encoded; with `classes`, it holds indices into them; `None` leaves the trials unlabelled. A per-trial
    attribute takes one value for all trials, or one for each.

    Example:
        `Trials(X, ["left", "right", "left"], sfreq=250, ch_names=["C3", "C4"], subject=[1, 1, 2])`

    Attributes:
        X: (trial, channel, sample) signals, float32: an array (a memory map stays one), or `Windows` where
            `data.windows` cut them. `np.asarray(trials.X)` is always an array.
        y: Each trial's index into `classes`, or -1 where it has no label.
        classes: Class names, as text.
        sfreq: The sampling rate, in Hz.
        ch_names: Channel names; `ch1`, `ch2`, ... if the source has none.
        subject, session: Each trial's subject and session, as text.
        recording: The file that each trial comes from, or '' if that is unknown.
        onset: Seconds from the start of that recording to each trial's event; NaN if unknown.
        dataset: The source that each trial comes from, where several were merged.
        whole: The number of each window's parent: the trial, segment or recording that it is cut from. It
            is -1 for a trial that is not a window.
        target: Each trial's number to predict, or NaN. With any, `classes` holds just the number's name.
        name: What to call the dataset in tables.
        tmin: Time of the first sample, in seconds from the event.
        test_sessions: The dataset's official test sessions, if it has any.
        simulated: Whether any trial is simulated.
        aligned: Whether `data.align`, which reads unlabelled test signals, was applied.
        notes: What a reader decided or dropped, a sentence each.
        event: Each trial's event or label as the source spells it, before `data.events` renames it; '' if
            unknown. A window has the event at its middle.
        guessed_subjects: The subjects that were taken for people on weak evidence, such as a file's name
            being unlike the others. The audit warns if a split holds them out.
    """

    X: TrialArray
    y: np.ndarray
    sfreq: float
    classes: tuple[str, ...]
    ch_names: tuple[str, ...]
    subject: np.ndarray
    session: np.ndarray
    recording: np.ndarray
    onset: np.ndarray
    dataset: np.ndarray
    whole: np.ndarray
    target: np.ndarray
    name: str
    tmin: float
    test_sessions: tuple[str, ...]
    simulated: bool
    aligned: bool
    notes: tuple[str, ...]
    event: np.ndarray
    guessed_subjects: tuple[str, ...]

    def __init__(
        self,
        X: ArrayLike | Windows,
        y: ArrayLike | None,
        sfreq: float,
        *,
        classes: Sequence[Any] | None = None,
        ch_names: Sequence[str] | None = None,
        subject: ArrayLike = "1",
        session: ArrayLike = "1",
        recording: ArrayLike = "",
        onset: ArrayLike = np.nan,
        dataset: ArrayLike = "",
        whole: ArrayLike = -1,
        target: ArrayLike = np.nan,
        name: str = "trials",
        tmin: float = 0.0,
        test_sessions: Sequence[str] = (),
        simulated: bool = False,
        aligned: bool = False,
        notes: Sequence[str] = (),
        event: ArrayLike = "",
        guessed_subjects: Sequence[str] = (),
    ) -> None:
        signals = _checked_signals(X)
        count, n_channels, _ = signals.shape
        if not (np.isfinite(sfreq) and sfreq > 0):
            raise DataError(f"The sampling rate must be positive, not {sfreq}.")
        names = default_ch_names(n_channels) if ch_names is None else tuple(map(str, ch_names))
        if len(names) != n_channels:
            raise DataError(
                f"X has {n_channels} channels (axis 1), but there are {len(names)} channel names."
            )
        targets = _numbers_per_trial(target, count, "target")
        has_value = np.isfinite(targets)
        if has_value.any():
            y = np.where(has_value, 0, UNLABELLED)
            if classes is None or len(classes) != 1:
                classes = ["target"]
        indices, classes = _encode_labels(y, classes, count)
        # The class is frozen, so its attributes cannot be assigned.
        vars(self).update(
            X=signals,
            y=indices,
            sfreq=float(sfreq),
            classes=classes,
            ch_names=names,
            subject=_text_per_trial(subject, count, "subject"),
            session=_text_per_trial(session, count, "session"),
            recording=_text_per_trial(recording, count, "recording"),
            onset=_numbers_per_trial(onset, count, "onset", expected="seconds"),
            dataset=_text_per_trial(dataset, count, "dataset"),
            whole=_numbers_per_trial(whole, count, "whole").astype(np.int64),
            target=targets,
            name=name,
            tmin=float(tmin),
            test_sessions=tuple(map(str, test_sessions)),
            simulated=bool(simulated),
            aligned=bool(aligned),
            notes=tuple(notes),
            event=_text_per_trial(event, count, "event"),
            guessed_subjects=tuple(map(str, guessed_subjects)),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of earlier releases lack some of the optional attributes.
        defaults = {key: np.full(len(state["X"]), value) for key, value in _UNKNOWN.items()}
        vars(self).update({"guessed_subjects": (), **defaults, **state})

    def __len__(self) -> int:
        return len(self.X)

    def __repr__(self) -> str:
        return f"<Trials {self.describe()}>"

    def describe(self) -> str:
        """Return one line with the name, the shape, the rate, what is predicted and the subject count."""
        count, n_channels, n_samples = self.X.shape
        return (
            f"{self.name}: {count} {self._noun} x {n_channels} channels x {n_samples} samples at "
            f"{self.sfreq:g} Hz, {self.target_type.describe()}; {len(self.subjects)} subject(s)"
        )

    def _repr_html_(self) -> str:
        style = 'style="text-align:left;vertical-align:top"'
        title = f"{self.name} (simulated)" if self.simulated else self.name
        rows = "".join(
            f"<tr><th {style}>{heading}</th><td {style}>{html.escape(text)}</td></tr>"
            for heading, text in self._summary().items()
            if text
        )
        # The CSS classes keep a notebook from typesetting a name with $ signs as mathematics.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption {style}><b>{html.escape(title)}</b></caption>{rows}</table>"
        )

    def _summary(self) -> dict[str, str]:
        """Return the rows of the notebook table. An empty text stands for a row to leave out."""
        count = f"{len(self):,}"
        if self.are_windows:
            count += f", from {len(np.unique(self.whole)):,} trials, segments or recordings"
        if self.has_target:
            values = self.target[np.isfinite(self.target)]
            predicted = {"Target": f"{self.classes[0]}: {values.min():.4g} to {values.max():.4g}"}
        else:
            predicted = {"Classes": _with_counts(self.labels)}
        n_samples = self.X.shape[2]
        return {
            self._noun.capitalize(): count,
            "Time": f"{self.tmin:g} to {self.tmin + n_samples / self.sfreq:.4g} s",
            "Samples": f"{n_samples:,}, at {self.sfreq:g} Hz",
            f"Channels ({len(self.ch_names)})": ", ".join(self.ch_names),
            **predicted,
            f"Subjects ({len(self.subjects)})": _with_counts(self.subject),
            "Sessions": _with_counts(self.session),
            "Test sessions": listed(self.test_sessions),
            "Datasets": _with_counts(self.dataset) if (self.dataset != "").any() else "",
            "Notes": " ".join(self.notes),
        }

    @property
    def _noun(self) -> str:
        return "windows" if self.are_windows else "trials"

    @property
    def has_target(self) -> bool:
        """Whether there is a number to predict, and not a class."""
        return bool(np.isfinite(self.target).any())

    @property
    def target_type(self) -> Target:
        """What is predicted for these trials: their classes, or the number in `target`."""
        return Regression(self.classes) if self.has_target else Classification(self.classes)

    @property
    def outcome(self) -> np.ndarray:
        """What is to be predicted: `target` if there is one, else `y`."""
        return self.target if self.has_target else self.y

    @property
    def are_windows(self) -> bool:
        """Whether these were cut from longer trials or recordings."""
        return bool(len(self) and self.whole.min() >= 0)

    @property
    def labels(self) -> np.ndarray:
        """Each trial's class name, or '' where it has none."""
        return np.array([*self.classes, ""])[self.y]

    @property
    def subjects(self) -> list[str]:
        """The distinct subjects, in natural order."""
        return natural_order(np.unique(self.subject))

    @property
    def sessions(self) -> list[str]:
        """The distinct sessions, in natural order."""
        return natural_order(np.unique(self.session))

    def replace(self, **changes: Any) -> "Trials":
        """Return a copy with some attributes changed.

        Args:
            **changes: Arguments of the constructor. A new `y` holds class indices; pass `classes=None` as
                well if it holds labels. An `X` with another number of trials resets the optional per-trial
                attributes (`recording`, `onset`, `event`, `dataset`, `whole`, `target`) that are not given
                with it.
        """
        other_trials = "X" in changes and np.shape(changes["X"])[:1] != (len(self),)
        new_labels = changes.get("y") is not None and "classes" in changes and changes["classes"] is None
        if other_trials:
            changes = _UNKNOWN | changes
        elif new_labels:  # class labels replace a regression target
            changes = {"target": np.nan} | changes
        return Trials(**(vars(self) | changes))

    def take(self, index: ArrayLike) -> "Trials":
        """Return the trials that an index array or a (trial,) mask selects."""
        rows = np.asarray(index)
        per_trial = {key: getattr(self, key)[rows] for key in ("y", *PER_TRIAL)}
        return self.replace(X=windows.select(self.X, rows), **per_trial)

    def fingerprint(self) -> str:
        """Return a 16-digit hash of everything that can change a result."""
        header = [self.X.shape, self.sfreq, self.classes, self.ch_names, self.test_sessions]
        header += [self.y.tolist(), self.subject.tolist(), self.session.tolist()]
        digest = hashlib.sha256(json.dumps(header).encode())
        if self.has_target:
            digest.update(np.ascontiguousarray(self.target).data)
        if self.are_windows:
            digest.update(np.ascontiguousarray(self.whole).data)
        for trial in self.X:  # one at a time, so that a memory map is never copied whole
            digest.update(np.ascontiguousarray(trial).data)
        return digest.hexdigest()[:16]


def default_ch_names(n_channels: int) -> tuple[str, ...]:
    """Return `ch1`, `ch2`, ...: the names of channels that have none."""
    return tuple(f"ch{i + 1}" for i in range(n_channels))


def class_indices(trials: Trials, classes: Sequence[str]) -> np.ndarray:
    """Return each trial's index into other `classes`: -1 if its label is missing or not among them."""
    position = {name: i for i, name in enumerate(classes)}
    lookup = [position.get(name, UNLABELLED) for name in trials.classes]
    return np.array([*lookup, UNLABELLED])[trials.y]  # y = -1 takes the last item


def _with_counts(names: np.ndarray) -> str:
    distinct, counts = np.unique(np.where(names == "", "none", names), return_counts=True)
    return listed(f"{name} ({count:,})" for name, count in zip(distinct, counts, strict=True))


def _checked_signals(X: ArrayLike | Windows) -> TrialArray:
    if isinstance(X, Windows):
        return X
    signals = np.asanyarray(X)
    if signals.dtype.kind not in "fiu":
        raise DataError(f"X must hold real numbers, not {signals.dtype}.")
    if signals.ndim != 3 or 0 in signals.shape[1:]:
        raise DataError(f"X must have the axes (trial, channel, sample), but its shape is {signals.shape}.")
    return signals.astype(np.float32, copy=False)


def _text_per_trial(values: ArrayLike, count: int, what: str) -> np.ndarray:
    text = as_text(values)
    if len(text) not in (1, count):
        raise DataError(f"There are {count} trials, but {len(text)} values of {what}.")
    return np.repeat(text, count) if len(text) == 1 else text


def _numbers_per_trial(values: ArrayLike, count: int, what: str, expected: str = "numbers") -> np.ndarray:
    numbers = np.asarray(values).ravel()
    if numbers.dtype.kind not in "fiu":
        raise DataError(f"{what} must hold {expected}, not {numbers.dtype}.")
    if len(numbers) not in (1, count):
        raise DataError(f"There are {count} trials, but {len(numbers)} values of {what}.")
    return np.broadcast_to(numbers, count).astype(np.float64)


def _encode_labels(
    y: ArrayLike | None, classes: Sequence[Any] | None, count: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each trial's class index, and the class names."""
    names = () if classes is None else tuple(map(str, classes))
    if y is None:
        return np.full(count, UNLABELLED, np.int32), names
    labels = np.asarray(y).ravel()
    if len(labels) != count:
        raise DataError(f"X has {count} trials (axis 0), but there are {len(labels)} labels.")
    if classes is not None:
        are_indices = labels.dtype.kind in "iu" and ((labels >= UNLABELLED) & (labels < len(names))).all()
        if count and not are_indices:
            raise DataError("With `classes`, y must hold indices into them. Leave it out to pass labels.")
        return labels.astype(np.int32), names
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise DataError(f"{np.count_nonzero(~np.isfinite(labels))} labels are NaN or infinite.")
    found, inverse = np.unique(as_text(labels), return_inverse=True)
    names = tuple(natural_order(found))
    position = {name: i for i, name in enumerate(names)}
    return np.array([position[name] for name in found], np.int32)[inverse], names
