"""From a source to preprocessed `Trials`, for training or for a trained model."""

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
from jeeg.data.preprocessing import duplicates, epoching, events, merging, spans, steps, windows
from jeeg.data.purpose import Prediction
from jeeg.data.readers import event_sources
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError, explain_memory_errors
from jeeg.trials import Trials, class_indices, listed
from jeeg.windows import TrialArray, held_bytes

log = logging.getLogger("jeeg")

_MAX_CAUSES = 8  # warnings that an error repeats; there may be one for each recording


def load(source: Any = "simulated", *, subject: Any = None, session: Any = None, **keys: Any) -> Trials:
    """Read a source and preprocess it into trials. What was guessed or dropped is logged.

    Args:
        source: What `data.source` takes, or an MNE `Raw` or `Epochs`, or `Trials`, or a list of any of these.
        subject, session: The subject and the session of each item of a list, or one value for all. They
            replace what the files and their names say.
        **keys: The other `data.*` config keys, such as `events={"T1": "left", "T2": "right"}` and
            `window=(0, 4)`. `scale`, `reject` and `outliers="training"` act later, in training. So do
            `eog_regression` and `interpolate_bads`, and with them `whiten`; here they keep the channels that
            they need, and interpolate those that a file marks as bad.

    Returns:
        `Trials` whose `X` is (trial, channel, sample), in microvolts unless it is whitened or aligned.

    Raises:
        ConfigError: If a key is unknown or has an impossible value.
        DataError: If the source cannot be read, or does not fit the keys.
    """
    return load_trials(schema.build(DataSettings, keys, "data."), source, subject=subject, session=session)


def load_trials(
    settings: DataSettings,
    source: Any = None,
    *,
    verbose: bool = True,
    subject: Any = None,
    session: Any = None,
) -> Trials:
    """Load `source`, or else `settings.source`, through the cache. `verbose` logs the notes."""
    resolved = sources.resolve(settings.source if source is None else source, subject, session)
    reading = Reading(settings)
    cache_key = _cache_key(resolved, reading)
    entry = cache.fetch(cache_key) if cache_key else None
    if entry is None:
        trials = prepare(resolved, reading)
        earlier_notes = source.notes if isinstance(source, Trials) else ()
        all_notes = dict.fromkeys([*earlier_notes, *(text for _, text in reading.notes)])
        entry = trials.replace(notes=list(all_notes)), reading.notes
        if cache_key:
            try:
                cache.store(cache_key, *entry)
            except OSError as error:
                if verbose:
                    log.warning("The trials were not cached (JEEG_CACHE sets the folder): %s", error)
            entry = cache.fetch(cache_key) or entry  # the memory-mapped copy frees the one in memory
    trials, notes = entry
    if verbose:
        log_notes(notes)
    return trials


def log_notes(notes: cache.Notes) -> None:
    """Log each note at its level."""
    for level, text in notes:
        log.log(level, "%s", text)


def _cache_key(resolved: list[sources.Source], reading: Reading) -> str | None:
    """Return None if the cache is off, or if a source, such as an object in memory, cannot be cached."""
    if not reading.settings.cache:
        return None
    contents = [
        (source.name, source.compound, source.content(reading)) for source in resolved if source.content
    ]
    return cache.key(contents, reading.settings) if len(contents) == len(resolved) else None


def prepare(resolved: list[sources.Source], reading: Reading) -> Trials:
    """Read, epoch, merge and check training data, without the cache. The notes are left in `reading`."""
    with buffers.releasing(), explain_memory_errors(f"load {_joint_name(resolved)}"):
        parts = _read_sources(resolved, reading)
        events.check_all_found(reading, _joint_name(resolved))
        trials = _merge(parts, _joint_name(resolved), reading)
        windows.check_background_used(trials, reading)
        duplicates.warn_of_duplicates(trials, reading)
        return steps.apply_trial_steps(trials, reading)


def load_for_prediction(
    source: Any, settings: DataSettings, model: Prediction, *, verbose: bool = True
) -> Trials:
    """Read new data as a model's training data were read, on its channels and at its rate.

    No trial is dropped for its class or its amplitude, and labels are optional.

    Args:
        source: As for `load`.
        settings: The settings of training, with any changes that describe the new data.
        model: The channels, rate, length and classes that the model takes.
        verbose: Whether to log the notes.

    Returns:
        Trials with the model's classes. y is -1 where a label is missing or unknown to the model.
    """
    sfreq_before_pooling = model.sfreq * settings.pool
    settings = dataclasses.replace(
        settings.for_prediction(),
        resample=sfreq_before_pooling,
        sfreq=input_sfreq(settings, model.sfreq),
    )
    reading = Reading(settings, model)
    resolved = sources.resolve(source)
    with buffers.releasing(), explain_memory_errors(f"load {_joint_name(resolved)}"):
        trials = _merge(_read_sources(resolved, reading), _joint_name(resolved), reading)
        trials = steps.apply_trial_steps(trials, reading)
    if unknown := set(trials.classes) - set(model.model_classes):
        reading.warn(f"The model was not trained on {listed(unknown)}, so those trials count as unlabelled.")
    X = _at_model_length(trials, model.n_samples, reading)
    if verbose:
        log_notes(reading.notes)
    return trials.replace(
        X=X,
        y=class_indices(trials, model.model_classes),
        classes=model.model_classes,
        ch_names=model.model_channels,
        notes=[text for _, text in reading.notes],
    )


def input_sfreq(settings: DataSettings, model_sfreq: float) -> float | None:
    """Return the rate of new data that state none: `data.sfreq`, or else the rate of the training data.

    The latter is unknown, and the result None, if the training data were resampled.
    """
    if settings.sfreq:
        return settings.sfreq
    return None if settings.resample else model_sfreq * settings.pool


def source_digest(settings: DataSettings) -> str | None:
    """Hash the content of every file that reading `settings.source` opens, or return None if one is missing.

    Paths and library versions do not count. Simulated data and MOABB's datasets count by their name. Of a
    partial clone, only the chosen subjects' files count.
    """
    reading = Reading(settings)
    contents: list[str | list[str]] = []
    try:
        for source in sources.resolve(settings.source):
            if source.files:
                # Work folders store the digest of all files of a complete source, chosen or not.
                files = source.files.with_sidecars(reading, only_chosen=source.files.is_partial())
                # Stored digests leave these out. The labels that they give are hashed with the trials.
                files = [file for file in files if not event_sources.is_clinical_file(file)]
                contents.append([cache.file_digest(file) for file in files])
            else:
                contents.append(source.name.lower().replace("-", "_"))
        if settings.table:
            contents.append(cache.file_digest(Path(settings.table).expanduser()))
    except (DataError, OSError):
        return None
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()


def _joint_name(resolved: Sequence[sources.Source]) -> str:
    return "+".join(dict.fromkeys(source.compound or source.name for source in resolved))


def _read_sources(resolved: list[sources.Source], reading: Reading) -> list[Trials]:
    """Return the trials of each source that has any."""
    parts = []
    for source in resolved:
        trials = _read_source(source, reading)
        if trials is not None:
            parts.append(trials)
    name = _joint_name(resolved)
    _check_ids_found("subjects", reading.settings.subjects, name, reading)
    _check_ids_found("sessions", reading.settings.sessions, name, reading)
    if not parts:
        _check_has_events(name, reading)
    return parts


def _read_source(source: sources.Source, reading: Reading) -> Trials | None:
    parts = []
    n_bytes = 0
    for recording in source.recordings(reading):
        label_sources.attach(recording, reading)
        part = epoching.to_trials(recording, reading)
        if part is not None:
            parts.append(part)
            n_bytes += held_bytes(part.X)
            reading.check_size(n_bytes, f"The trials of {source.name}, up to {recording.origin},")
    if not parts:
        return None
    trials = merging.concatenate(parts, reading)
    guessed = [subject for subject in trials.subjects if subject in source.guessed_subjects]
    trials = trials.replace(name=source.name, guessed_subjects=guessed)
    if source.name in reading.sessions_from_file_order and _sessions_are_classes(trials, reading.settings):
        reading.guess("pattern", "Each file holds one class, so a subject's files are one session after all.")
        return trials.replace(session="1")
    return trials


def _sessions_are_classes(trials: Trials, settings: DataSettings) -> bool:
    """Tell whether numbered files, such as `S1_13Hz.edf` and `S1_17Hz.edf`, are classes and not sessions."""
    if settings.sessions or settings.label_from:
        return False

    def n_distinct(*columns: np.ndarray) -> int:
        return len(set(zip(*(column.tolist() for column in columns), strict=True)))

    subject, session, y = trials.subject, trials.session, trials.y
    one_class_per_session = n_distinct(subject, session, y) == n_distinct(subject, session)
    one_class_per_subject = n_distinct(subject, y) == n_distinct(subject)
    return one_class_per_session and not one_class_per_subject


def _check_ids_found(key: str, wanted: Sequence[str] | None, name: str, reading: Reading) -> None:
    missing = set(wanted or ()) - reading.matched_ids[key]
    seen = reading.seen_ids[key]
    if missing and seen:
        raise DataError(f"data.{key} names {listed(missing)}, but the {key} of {name} are {listed(seen)}.")


def _check_has_events(name: str, reading: Reading) -> None:
    events_are_optional = reading.settings.windows and not reading.needs_labels
    if reading.event_counts or events_are_optional:
        return
    if reading.purpose.stride:
        raise DataError(f"{name} is shorter than the model's window, or has a gap in every window.")
    hint = (
        reading.missing_events_hint
        or "If a channel, column or variable holds them, name it with data.marker."
    )
    raise DataError(
        f"{name} has no events, so no trials can be cut. {hint} For windows of a recording that has one "
        "class or number, set data.windows, and data.label_from or data.target."
    )


def _merge(parts: list[Trials], name: str, reading: Reading) -> Trials:
    """Join the trials of all sources. `parts` is emptied, to save memory."""
    if not parts:
        sentences = [f"No trial of {name} is left."]
        if reading.event_counts:
            sentences.append(f"Its events are: {listed(reading.event_counts)}.")
        sentences += [text for level, text in reading.notes if level >= logging.WARNING][:_MAX_CAUSES]
        raise DataError(" ".join(sentences))
    trials = merging.merge_sources(parts, reading)
    events.warn_of_similar_names(trials.classes, reading)
    if trials.are_windows:
        _, consecutive_parents = np.unique(trials.whole, return_inverse=True)
        trials = trials.replace(whole=consecutive_parents)
    test_sessions = [session for session in trials.test_sessions if session in trials.sessions]
    leaves_training_data = len(test_sessions) < len(trials.sessions)
    return trials.replace(name=name, test_sessions=test_sessions if leaves_training_data else ())


def _at_model_length(trials: Trials, n_samples: int, reading: Reading) -> TrialArray:
    length = trials.X.shape[-1]
    if length == n_samples:
        return trials.X
    if abs(length - n_samples) > merging.length_tolerance(n_samples, reading):
        raise DataError(
            f"The trials of {trials.name} have {length} samples at {trials.sfreq:g} Hz, but the model takes "
            f"{n_samples}. Set data.window to a span of {n_samples / trials.sfreq:g} s."
        )
    reading.note(
        f"Trials of {length} samples were cropped or padded, at their end, to the model's {n_samples}."
    )
    return spans.crop_or_pad(np.asarray(trials.X), n_samples)
