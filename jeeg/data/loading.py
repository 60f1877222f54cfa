"""From a source to prepared `Trials`."""

import dataclasses
import hashlib
import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jeeg import schema
from jeeg.data import buffers, cache, label_sources, sources
from jeeg.data.preprocessing import duplicates, events, merging, windows
from jeeg.data.preprocessing.epoching import cut
from jeeg.data.preprocessing.trial_steps import finish
from jeeg.data.purpose import Prediction
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.trials import UNLABELLED, Trials, listed
from jeeg.windows import held_bytes

_log = logging.getLogger("jeeg")


def load(source: Any = "simulated", **keys: Any) -> Trials:
    """Read and prepare trials, in microvolts.

    Args:
        source: What `data.source` takes, or an MNE `Raw` or `Epochs`, or `Trials`, or a list of any of these.
        **keys: The other `data.*` config keys, such as `events={"T1": "left", "T2": "right"}` and
            `window=(0, 4)`. `scale`, `reject` and `outliers="training"` act later, in training.
    """
    return load_trials(schema.build(DataSettings, keys, "data."), source)


def load_trials(settings: DataSettings, source: Any = None) -> Trials:
    """Read `source`, or else `settings.source`, and log what was decided or dropped."""
    found, reading = sources.resolve(settings.source if source is None else source), Reading(settings)
    contents = [
        (each.name, each.compound, each.content(reading)) for each in found if each.content and settings.cache
    ]
    name = cache.key(contents, settings) if len(contents) == len(found) else None
    if entry := name and cache.fetch(name):
        trials, notes = entry
    else:
        trials, notes = prepare(found, reading), reading.notes
        earlier = source.notes if isinstance(source, Trials) else ()
        trials = trials.replace(notes=list(dict.fromkeys([*earlier, *(text for _, text in notes)])))
        if name:
            cache.store(name, trials, notes)
            trials, notes = cache.fetch(name) or (trials, notes)
    for level, text in notes:
        _log.log(level, "%s", text)
    return trials


def prepare(found: list[sources.Source], reading: Reading) -> Trials:
    """Read, cut and merge sources, without the cache. What was decided is left in `reading`."""
    with buffers.reusing():
        trials = _gather(found, reading)
        if reading.like is None:
            duplicates.warn_of_repeats(trials, reading)
        return finish(trials, reading)


def source_digest(settings: DataSettings) -> str | None:
    """Hash the content of every file that reading `settings.source` opens, or return None if one is missing.

    Paths and library versions do not count. Simulated data and MOABB's datasets count by their name.
    """
    reading = Reading(settings)
    try:
        contents = [
            [cache.file_digest(file) for file in each.files.opened(reading)]
            if each.files
            else each.name.lower().replace("-", "_")
            for each in sources.resolve(settings.source)
        ]
        if settings.table:
            contents.append(cache.file_digest(Path(settings.table).expanduser()))
    except (DataError, OSError):
        return None
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()


def load_like(
    source: Any,
    settings: DataSettings,
    *,
    ch_names: Sequence[str],
    sfreq: float,
    n_samples: int,
    classes: Sequence[str],
    select: bool = False,
    stride: float | None = None,
) -> Trials:
    """Read new data as a model's training data was read, on its channels and at its rate.

    Labels are optional: a trial with none, or with one outside `classes`, gets -1. No trial is dropped for
    its class or amplitude. `settings.subjects` and `settings.sessions` count only with `select`. With a
    `stride`, in seconds, windows slide over a continuous recording.
    """
    rate = sfreq * settings.pool
    settings = dataclasses.replace(
        settings,
        resample=rate,
        sfreq=settings.sfreq or (None if settings.resample else rate),
        subjects=settings.subjects if select else None,
        sessions=settings.sessions if select else None,
        artifacts="keep",
        outliers="keep",
        balance=False,
        per_class=None,
    )
    shape = (0, len(ch_names), n_samples)
    like = Trials(np.empty(shape), None, sfreq, classes=classes, ch_names=ch_names)
    reading = Reading(settings, Prediction(like.ch_names, like.classes, like.sfreq, n_samples, stride))
    trials = prepare(sources.resolve(source), reading)
    index = np.array(
        [like.classes.index(c) if c in like.classes else UNLABELLED for c in (*trials.classes, None)]
    )
    if unknown := set(trials.classes) - set(like.classes):
        reading.warn(f"The model was not trained on {listed(unknown)}, so those trials count as unlabelled.")
    X = _of_length(trials, n_samples, reading)
    for level, text in reading.notes:
        _log.log(level, "%s", text)
    notes = [text for _, text in reading.notes]
    return trials.replace(X=X, y=index[trials.y], classes=like.classes, ch_names=like.ch_names, notes=notes)


def _of_length(trials: Trials, wanted: int, reading: Reading) -> np.ndarray:
    length = trials.X.shape[-1]
    if length == wanted:
        return trials.X
    if abs(length - wanted) > (wanted // 4 if reading.ragged else 1):
        raise DataError(
            f"The trials of {trials.name} have {length} samples at {trials.sfreq:g} Hz, but the model takes "
            f"{wanted}. Set data.window to a span of {wanted / trials.sfreq:g} s."
        )
    reading.say(f"Trials of {length} samples were brought to the model's {wanted}, at their end.")
    return np.pad(trials.X[..., :wanted], ((0, 0), (0, 0), (0, max(0, wanted - length))), mode="edge")


def _gather(found: list[sources.Source], reading: Reading) -> Trials:
    name = "+".join(dict.fromkeys(source.compound or source.name for source in found))
    wholes = [whole for source in found if (whole := _gather_source(source, reading)) is not None]
    for key in ("subjects", "sessions"):
        absent = set(getattr(reading.settings, key) or ()) - reading.met.get(f"chosen {key}", set())
        if absent and reading.met[key]:
            raise DataError(
                f"data.{key} names {listed(absent)}, but the {key} of {name} are {listed(reading.met[key])}."
            )
    if not reading.events and not wholes and not (reading.settings.windows and not reading.needs_labels):
        if reading.stride:
            raise DataError(f"{name} is shorter than the model's window, or has a gap in every window.")
        raise DataError(
            f"{name} has no events, so no trials can be cut. If a channel, column or variable holds them, "
            "name it with data.marker. For windows of a recording that has one class or number, set "
            "data.windows, and data.label_from or data.target."
        )
    if reading.like is None:
        events.check_all_found(reading, name)
    if not wholes:
        why = " ".join(text for level, text in reading.notes if level >= logging.WARNING)
        known = f" Its events are: {listed(reading.events)}." * bool(reading.events)
        raise DataError(f"No trial of {name} is left.{known} {why}".strip())
    trials = merging.merge_sources(wholes, reading)
    events.warn_of_lookalikes(trials.classes, reading)
    if reading.like is None:
        windows.check_classes(trials.classes, name, reading)
    if trials.are_windows:
        trials = trials.replace(whole=np.unique(trials.whole, return_inverse=True)[1])
    official = [session for session in trials.test_sessions if session in trials.sessions]
    return trials.replace(name=name, test_sessions=official if len(official) < len(trials.sessions) else ())


def _gather_source(source: sources.Source, reading: Reading) -> Trials | None:
    parts, size = [], 0
    for recording in source.recordings(reading):
        label_sources.attach(recording, reading)
        if (part := cut(recording, reading)) is not None:
            parts.append(part)
            size += held_bytes(part.X)
            reading.allow(size, f"The trials of {source.name}, up to {recording.origin},")
    if not parts:
        return None
    trials = merging.concatenate(parts, reading).replace(name=source.name)
    return _without_class_sessions(trials, reading) if source.name in reading.counted_sessions else trials


def _without_class_sessions(trials: Trials, reading: Reading) -> Trials:
    """Numbered files with one class each, such as `S1_13Hz.edf` and `S1_17Hz.edf`, are not sessions."""
    subject, session, y = (values.tolist() for values in (trials.subject, trials.session, trials.y))
    sessions, kinds = set(zip(subject, session, strict=True)), set(zip(subject, y, strict=True))
    one_each = len(set(zip(subject, session, y, strict=True))) == len(sessions)
    chosen = reading.settings.sessions or reading.settings.label_from
    if chosen or not one_each or len(kinds) == len(set(subject)):
        return trials
    reading.guess("pattern", "Each file holds one class, so a subject's files are one session after all.")
    return trials.replace(session="1")
