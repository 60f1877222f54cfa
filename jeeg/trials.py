"""`Trials`, the one data type that readers return and everything else takes."""

import dataclasses
import hashlib
import html
import json
import re
import typing
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jeeg.errors import DataError
from jeeg.targets import Classification, Regression, Target

UNLABELLED = -1
# What a trial has where its source does not tell.
_UNKNOWN = {"recording": "", "onset": np.nan, "dataset": "", "whole": -1, "target": np.nan}
PER_TRIAL = ("subject", "session", *_UNKNOWN)


def natural_order(names: Iterable[Any]) -> list[str]:
    """Return the distinct names as text, sorted so that -1 < 2 < 10 and S2 < S10."""

    def key(name: str) -> tuple[Any, ...]:
        if re.fullmatch(r"-?\d+(\.\d+)?", name):
            return 0, float(name), name
        return 1, [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))], name

    return sorted({str(name) for name in names}, key=key)


def listed(names: Iterable[str], most: int = 30) -> str:
    """Join names for a message."""
    ordered = natural_order(names)
    return ", ".join(ordered[:most]) + (f" and {len(ordered) - most} more" if len(ordered) > most else "")


def as_text(values: ArrayLike) -> np.ndarray:
    """Return labels or identifiers as a flat array of text; 769.0 becomes '769'."""
    array = np.asarray(values).ravel()
    if array.dtype.kind == "f" and np.isfinite(array).all() and (array == np.round(array)).all():
        array = array.astype(np.int64)
    return np.char.decode(array, "utf-8") if array.dtype.kind == "S" else array.astype(str)


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Trials:
    """Equal-length EEG trials with their labels.

    Without `classes`, `y` holds labels of any kind, to encode. With `classes`, it holds indices into them.

    Attributes:
        X: Signals, (trial, channel, sample), float32. A memory map stays one. Windows are held as
            indices, by an object that reads like an array.
        y: Each trial's index into `classes`, or -1 where it has no label.
        classes: Class names, as text.
        sfreq: Samples a second.
        ch_names: Channel names; `ch1`, `ch2`, ... if the source has none.
        subject, session: Each trial's subject and session, as text.
        recording: The file that each trial comes from, or '' if that is unknown.
        onset: Seconds from the start of that recording to each trial's event; NaN if unknown.
        dataset: The source that each trial comes from, where several were merged.
        whole: Numbers the trial, stretch or recording that each window is cut from; -1 if it is no window.
        target: Each trial's number to predict, or NaN. With any, `classes` holds just the number's name.
        name: What to call the dataset in tables.
        tmin: Time of the first sample, in seconds from the event.
        test_sessions: The dataset's official test sessions, if it has any.
        simulated: Whether any trial is simulated.
        aligned: Whether Euclidean alignment, which reads unlabelled test signals, was applied.
        notes: What a reader decided or dropped, a sentence each.
    """

    X: np.ndarray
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

    def __init__(
        self,
        X: ArrayLike,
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
    ) -> None:
        signals = _signals(X)
        count, channels, _ = signals.shape
        if not (np.isfinite(sfreq) and sfreq > 0):
            raise DataError(f"The sampling rate must be positive, not {sfreq}.")
        names = tuple(map(str, [f"ch{i + 1}" for i in range(channels)] if ch_names is None else ch_names))
        if len(names) != channels:
            raise DataError(f"X has {channels} channels (axis 1), but there are {len(names)} channel names.")
        numbers = _numbers(target, count, "target", "numbers")
        if (known := np.isfinite(numbers)).any():
            y = np.where(known, 0, UNLABELLED)
            classes = classes if classes is not None and len(classes) == 1 else ["target"]
        indices, classes = _encode(y, classes, count)
        vars(self).update(
            X=signals,
            y=indices,
            sfreq=float(sfreq),
            classes=classes,
            ch_names=names,
            subject=_per_trial(subject, count, "subject"),
            session=_per_trial(session, count, "session"),
            recording=_per_trial(recording, count, "recording"),
            onset=_numbers(onset, count, "onset", "seconds"),
            dataset=_per_trial(dataset, count, "dataset"),
            whole=_numbers(whole, count, "whole", "numbers").astype(np.int64),
            target=numbers,
            name=name,
            tmin=float(tmin),
            test_sessions=tuple(map(str, test_sessions)),
            simulated=bool(simulated),
            aligned=bool(aligned),
            notes=tuple(notes),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        count = len(state["X"])  # the first release's pickles know no origin
        vars(self).update({key: np.full(count, value) for key, value in _UNKNOWN.items()} | state)

    def __len__(self) -> int:
        return len(self.X)

    def __repr__(self) -> str:
        count, channels, samples = self.X.shape
        what = f"target {self.classes[0]}" if self.has_target else f"classes {', '.join(self.classes)}"
        return (
            f"<Trials {self.name}: {count} {self._noun} x {channels} channels x {samples} samples at "
            f"{self.sfreq:g} Hz, {what}; {len(self.subjects)} subject(s)>"
        )

    def _repr_html_(self) -> str:
        def counted(names: np.ndarray) -> str:
            counts = dict(
                zip(*np.unique(np.where(names == "", "none", names), return_counts=True), strict=True)
            )
            return listed(f"{name} ({count:,})" for name, count in counts.items())

        seconds, known = self.X.shape[2] / self.sfreq, self.target[np.isfinite(self.target)]
        wholes = f", from {len(np.unique(self.whole)):,} trials, stretches or recordings" * self.are_windows
        rows = {
            self._noun.capitalize(): f"{len(self):,}{wholes}",
            "Time": f"{self.tmin:g} to {self.tmin + seconds:.4g} s",
            "Samples": f"{self.X.shape[2]:,}, at {self.sfreq:g} Hz",
            f"Channels ({len(self.ch_names)})": ", ".join(self.ch_names),
            "Classes": "" if len(known) else counted(self.labels),
            "Target": len(known) and f"{self.classes[0]}: {known.min():.4g} to {known.max():.4g}",
            f"Subjects ({len(self.subjects)})": counted(self.subject),
            "Sessions": counted(self.session),
            "Test sessions": listed(self.test_sessions),
            "Datasets": counted(self.dataset) * bool((self.dataset != "").any()),
            "Notes": " ".join(self.notes),
        }
        left, title = (
            'style="text-align:left;vertical-align:top"',
            self.name + " (simulated)" * self.simulated,
        )
        cells = (
            f"<th {left}>{key}</th><td {left}>{html.escape(str(text))}</td>"
            for key, text in rows.items()
            if text
        )
        # The classes keep a notebook from typesetting a name with $ signs as mathematics.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption {left}><b>{html.escape(title)}</b></caption>"
            f"<tr>{'</tr><tr>'.join(cells)}</tr></table>"
        )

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
        """Return a copy with some attributes changed. A new `y` holds indices, unless `classes=None`."""
        if "X" in changes and np.shape(changes["X"])[:1] != (len(self),):  # other trials, of unknown origin
            changes = _UNKNOWN | changes
        elif changes.get("y") is not None and changes.get("classes", ()) is None:  # labels replace a target
            changes = {"target": np.nan} | changes
        return Trials(**{**vars(self), **changes})

    def take(self, index: ArrayLike) -> "Trials":
        """Return the trials that an index array or a mask selects."""
        at = np.asarray(index)
        X = self.X.select(at) if hasattr(self.X, "select") else self.X[at]
        return self.replace(X=X, **{key: getattr(self, key)[at] for key in ("y", *PER_TRIAL)})

    def fingerprint(self) -> str:
        """Hash everything that can change a result."""
        digest = hashlib.sha256()
        about = [self.X.shape, self.sfreq, self.classes, self.ch_names, self.test_sessions]
        digest.update(
            json.dumps([*about, *(a.tolist() for a in (self.y, self.subject, self.session))]).encode()
        )
        for values in [self.target] * self.has_target + [self.whole] * self.are_windows:
            digest.update(np.ascontiguousarray(values).data)
        for trial in self.X:  # one at a time, so that a memory map is never copied whole
            digest.update(np.ascontiguousarray(trial).data)
        return digest.hexdigest()[:16]


def _signals(X: ArrayLike) -> np.ndarray:
    if hasattr(X, "held_bytes"):  # windows
        return typing.cast(np.ndarray, X)
    signals = np.asanyarray(X)
    if signals.dtype.kind not in "fiu":
        raise DataError(f"X must hold real numbers, not {signals.dtype}.")
    if signals.ndim != 3 or 0 in signals.shape[1:]:
        raise DataError(f"X must have the axes (trial, channel, sample), but its shape is {signals.shape}.")
    return signals.astype(np.float32, copy=False)


def _per_trial(values: ArrayLike, count: int, what: str) -> np.ndarray:
    text = as_text(values)
    if len(text) not in (1, count):
        raise DataError(f"There are {count} trials, but {len(text)} values of {what}.")
    return np.repeat(text, count) if len(text) == 1 else text


def _numbers(values: ArrayLike, count: int, what: str, kind: str) -> np.ndarray:
    numbers = np.asarray(values).ravel()
    if numbers.dtype.kind not in "fiu":
        raise DataError(f"{what} must hold {kind}, not {numbers.dtype}.")
    if len(numbers) not in (1, count):
        raise DataError(f"There are {count} trials, but {len(numbers)} values of {what}.")
    return np.broadcast_to(numbers, count).astype(np.float64)


def _encode(
    y: ArrayLike | None, classes: Sequence[Any] | None, count: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    names = () if classes is None else tuple(map(str, classes))
    if y is None:
        return np.full(count, UNLABELLED, np.int32), names
    labels = np.asarray(y).ravel()
    if len(labels) != count:
        raise DataError(f"X has {count} trials (axis 0), but there are {len(labels)} labels.")
    if classes is not None:
        if count and (
            labels.dtype.kind not in "iu" or labels.min() < UNLABELLED or labels.max() >= len(names)
        ):
            raise DataError("With `classes`, y must hold indices into them. Leave it out to pass labels.")
        return labels.astype(np.int32), names
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise DataError(f"{np.count_nonzero(~np.isfinite(labels))} labels are NaN or infinite.")
    found, inverse = np.unique(as_text(labels), return_inverse=True)
    names = tuple(natural_order(found))
    position = {name: i for i, name in enumerate(names)}
    return np.array([position[name] for name in found], np.int32)[inverse], names
