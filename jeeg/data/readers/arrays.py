"""NumPy and MATLAB files: trials with labels, or a continuous signal with a trigger vector."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jeeg.data import channel_types, electrodes, triggers
from jeeg.data.readers import axes, fieldtrip, graz
from jeeg.data.readers.named_values import take_values
from jeeg.data.readers.trial_files import without_padding
from jeeg.data.readers.variables import PICKLED, flatten, load_variables
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError, suggest
from jeeg.trials import as_text

_USUAL = {
    "X": ("x", "data", "eeg", "signal", "signals", "epochs", "trials", "cnt"),
    "y": (
        "y",
        "label",
        "labels",
        "classlabel",
        "trig",
        "trigger",
        "stim",
        "marker",
        "markers",
        "events",
        "target",
    ),
    "sfreq": (
        "sfreq",
        "fs",
        "srate",
        "fsample",
        "sampling_rate",
        "samplingrate",
        "sample_rate",
        "samplerate",
    ),
    "ch_names": ("ch_names", "channels", "channel_names", "chan_names", "clab", "electrodes"),
    "subject": ("subject", "subjects", "person"),
    "session": ("session", "sessions"),
    "onsets": ("onsets", "pos", "trial"),
    "flagged": ("artifacts",),
    "tmin": ("tmin",),
    "recording": ("recording",),
    "onset": ("onset",),
}
_COURSE = ("X_train_valid", "X_test")


def read(path: Path, reading: Reading) -> Iterator[Recording]:
    """Yield a file's recording, or one for each struct where it holds a cell array of runs."""
    variables = load_variables(path, reading)
    if (start := fieldtrip.find(variables, path.name, reading)) is not None:
        yield fieldtrip.read(variables, start, path.name, reading)
        return
    cells = [
        v for v in variables.values() if isinstance(v, list) and v and all(isinstance(i, dict) for i in v)
    ]
    runs = [flatten(run) for cell in cells for run in cell if np.ndim(run.get("X")) == 2]
    for number, run in enumerate(runs or [variables]):
        if runs and not np.size(run.get("y", 0)):
            continue  # a run without trials, such as an eye calibration
        recording = _recording(_Variables(run, path, reading), reading)
        recording.part = f", run {number + 1}" if runs else ""
        if recording.continuous:
            recording = graz.from_bnci(recording, path, number)
        elif path.suffix == ".npy":
            _as_course(recording, path, reading)
        yield recording


class _Variables:
    """A file's variables, found by role."""

    def __init__(self, values: dict[str, Any], path: Path, reading: Reading) -> None:
        self.values, self.path, self.reading, self.taken = values, path, reading, set[str]()
        self.named = dict(reading.settings.variables or {})
        self.found: dict[str, str] = {}
        spelt = {name.casefold(): name for name in values}
        if (marker := reading.settings.marker) and marker.casefold() in spelt:
            self.named.setdefault("y", marker)
        wanted = (reading.settings.target or reading.settings.label_from or "").casefold()
        self.wanted = spelt.get(wanted) or next(
            (n for n in values if n.casefold().endswith(f".{wanted}")), None
        )
        if self.wanted and wanted not in (*_USUAL["subject"], *_USUAL["session"]):
            self.taken.add(self.wanted)  # so that it is neither the signals nor their events
        for role, name in list(self.named.items()):
            name = self.named[role] = name if name in values else spelt.get(name.casefold(), name)
            if name not in values and reading.like is not None:
                del self.named[role]
            elif name not in values:
                raise DataError(f"{path.name} has no variable '{name}'. {suggest(name, values)}")

    def find(self, role: str) -> np.ndarray | None:
        by_usual = [n for usual in _USUAL[role] for n in self.values if n.rpartition(".")[2].lower() == usual]
        for name in [self.named[role]] if role in self.named else by_usual:
            if self.values[name] is PICKLED:
                raise DataError(
                    f"'{name}' in {self.path.name} holds pickled Python objects, which jeeg never loads. "
                    "Save it as numbers or text, as with np.asarray(values, dtype=str)."
                )
            value = self.array(name)
            if role == "y" and role not in self.named and _names_channels(value):
                continue
            if name not in self.taken and value is not None and (role != "X" or value.ndim > 1):
                self.taken.add(name)
                self.found[role] = name
                return value
        return None

    def array(self, name: str) -> np.ndarray | None:
        try:
            value = np.asarray(self.values[name])
        except ValueError:  # a ragged cell array
            return None
        return value if value.dtype.kind in "biufUS" else None

    def others(self) -> dict[str, np.ndarray]:
        return {n: a for n in self.values if n not in self.taken and (a := self.array(n)) is not None}

    def unclear(self, role: str, what: str) -> DataError:
        shapes = [
            f"{name} {'(pickled)' if value is PICKLED else getattr(self.array(name), 'shape', '')}"
            for name, value in itertools.islice(self.values.items(), 20)
        ]
        return DataError(
            f"It is not evident which variable of {self.path.name} holds the {what}. Name it with "
            f"data.variables={role}=NAME, from: {', '.join(shapes) or 'none'}."
        )


def _names_channels(value: np.ndarray | None) -> bool:
    """Tell the `label` of each channel from that of each trial."""
    if value is None or value.dtype.kind not in "US":
        return False
    names = as_text(value).tolist()
    return len(set(names)) == len(names) < 2 * sum(map(channel_types.is_lead, names))


def _recording(variables: _Variables, reading: Reading) -> Recording:
    name = variables.path.name
    signals = variables.find("X")
    if signals is None:
        matrices = {
            n: a for n, a in variables.others().items() if a.squeeze().ndim > 1 and a.dtype.kind in "iuf"
        }
        if len(matrices) != 1:
            raise variables.unclear("X", "signals")
        key, signals = matrices.popitem()
        variables.taken.add(key)
    if signals.ndim == 4 and 1 in signals.shape[1:]:  # as saved for an image network
        signals = signals.squeeze(signals.shape.index(1, 1))
    if signals.ndim > 3 or signals.dtype.kind not in "iuf":
        raise DataError(
            f"The signals of {name} must be numbers on 2 or 3 axes, not {signals.dtype} {signals.shape}."
        )
    sfreq, tmin, names = (variables.find(role) for role in ("sfreq", "tmin", "ch_names"))
    if names is None:
        labelled = variables.others().items()
        names = next(
            (a for n, a in labelled if n.lower().endswith(("label", "labels")) and _names_channels(a)), None
        )
    ch_names = (
        [] if names is None or names.dtype.kind not in "US" else [n.strip() for n in as_text(names).tolist()]
    )
    subject, session, flagged, onsets = (
        variables.find(role) for role in ("subject", "session", "flagged", "onsets")
    )
    labels, values = _labels(variables, signals, reading), None
    if variables.wanted and (values := variables.array(variables.wanted)) is None:
        raise DataError(f"'{variables.wanted}' in {name} holds neither numbers nor text.")
    if signals.ndim == 3:
        counted = (
            values.ravel() if labels is None and values is not None and values.squeeze().ndim == 1 else labels
        )
        signals = signals.transpose(axes.of_trials(signals.shape, counted, ch_names, variables.path, reading))
    elif axes.samples_first(signals.shape, labels if onsets is None else None, ch_names, name, reading):
        signals = signals.T
    if sfreq is not None and (sfreq.dtype.kind not in "iuf" or len(np.unique(sfreq)) != 1):
        raise DataError(f"The sampling rate in {name} must be one number, not {sfreq.ravel()[:5].tolist()}.")
    recording = Recording(
        name,
        signals,
        None if sfreq is None else float(sfreq.flat[0]),
        ch_names,
        subject=subject,
        session=session,
        tmin=0.0 if tmin is None else float(tmin.flat[0]),
    )
    if recording.continuous:
        _add_events(recording, labels, onsets, variables, reading)
    elif labels is not None:
        if labels.dtype.kind == "f" and not np.isfinite(labels).all():
            raise DataError(f"{np.count_nonzero(~np.isfinite(labels))} labels of {name} are NaN or infinite.")
        recording.events = np.char.strip(as_text(labels))
    elif reading.needs_labels:
        raise variables.unclear("y", "labels")
    if not recording.continuous:
        _add_origins(recording, variables)
        triggers.sort_channels(recording, reading)
    if flagged is not None and flagged.size == len(recording.events):
        recording.flagged = flagged.ravel().astype(bool)
    settings = reading.settings
    if values is not None:
        take_values(recording, settings.target or settings.label_from or "", values, settings)
    if recording.continuous and settings.windows:
        for key, owners in (("subject", subject), ("session", session)):
            if owners is not None and owners.size == signals.shape[1]:
                recording.set_owners(key, owners)
    elif settings.windows and not settings.window:
        without_padding(recording)
    return recording


def _add_origins(recording: Recording, variables: _Variables) -> None:
    names, times = variables.find("recording"), variables.find("onset")
    count = len(recording.signals)
    if names is not None and names.size in (1, count):
        recording.names = names
    if times is not None and times.size == count and times.dtype.kind in "iuf":
        recording.times = times.ravel().astype(float)
    for role, given, taken in (("recording", names, recording.names), ("onset", times, recording.times)):
        if given is not None and taken is None:
            variables.reading.warn(f"'{role}' is not used, since it does not hold a value for each trial.")


def _labels(variables: _Variables, signals: np.ndarray, reading: Reading) -> np.ndarray | None:
    labels = variables.find("y")
    if labels is None:
        return None
    if labels.squeeze().ndim < 2:
        return labels.ravel()
    if labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all():
        reading.say("One-hot labels were turned into the number of their column, from 0.")
        return labels.argmax(axis=1)
    if labels.shape[1:] == (3,) and labels.dtype.kind in "iu":  # MNE's events array
        return labels[:, 2] if signals.ndim == 3 else labels
    raise variables.unclear("y", "labels, one for each trial or sample")


def _add_events(
    recording: Recording,
    labels: np.ndarray | None,
    onsets: np.ndarray | None,
    variables: _Variables,
    reading: Reading,
) -> None:
    signals = recording.signals
    marker = (reading.settings.marker or "").casefold()
    if labels is None or (marker and marker not in map(str.casefold, variables.values)):
        triggers.sort_channels(recording, reading)
    elif labels.ndim == 2:
        recording.onsets, recording.events = labels[:, 0].astype(int), as_text(labels[:, 2])
        triggers.sort_channels(recording, reading, events=False)
    elif len(labels) == signals.shape[1]:
        values = as_text(labels) if labels.dtype.kind == "S" else labels
        triggers.sort_channels(recording, reading, given=triggers.Line(variables.found["y"], values))
        for key in ("subject", "session"):
            if np.size(getattr(recording, key)) == len(labels):
                setattr(recording, key, getattr(recording, key).ravel()[recording.onsets])
    elif onsets is not None and onsets.size == len(labels):
        first = int(variables.path.suffix.lower() == ".mat")  # MATLAB counts from 1
        recording.onsets, recording.events = onsets.ravel().astype(int) - first, as_text(labels)
        triggers.sort_channels(recording, reading, events=False)
    else:
        raise DataError(
            f"{recording.origin} has a continuous signal of {signals.shape[1]} samples, but {len(labels)} "
            "labels. It needs a trigger value for each sample, or each label's sample in a variable 'onsets'."
        )


def _as_course(recording: Recording, path: Path, reading: Reading) -> None:
    """`X_train*.npy` and `X_test.npy` are one dataset's two parts; the course's is a copy of 2a."""
    part = next((part for part in ("train", "test") if path.stem.startswith(f"X_{part}")), None)
    if part is None:
        return
    recording.session, recording.test_sessions = part, ["test"]
    if recording.subject is None:  # or else each file would be a subject
        recording.subject = "1" if reading.like is None else ""
    eyes = len(recording.ch_names) - len(electrodes.CHANNELS_2A)
    if path.stem in _COURSE and eyes in (0, 3) and set(recording.events.tolist()) <= {"", *graz.CUES}:
        reading.say(
            "The course split of BCI Competition IV 2a is taken to have that dataset's channels and 250 Hz."
        )
        recording.ch_names = (*electrodes.CHANNELS_2A, *(f"EOG{i + 1}" for i in range(eyes)))
        recording.kinds = [channel_types.kind_of(name) for name in recording.ch_names]
        recording.sfreq = reading.settings.sfreq or 250.0
