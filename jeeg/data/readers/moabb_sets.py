"""Read public datasets through MOABB, which downloads them."""

import contextlib
import inspect
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import mne
import numpy as np

from jeeg.data.readers import mne_objects
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError, require, suggest

_PROVIDER_VARIABLE = "MOABB_DOWNLOAD_PROVIDER"


def read(name: str, window: tuple[float, float] | None, reading: Reading) -> Iterator[Recording]:
    """Yield every run of the selected subjects.

    Time counts from the cue, which is where MOABB's interval starts, unless that starts before the event.

    Args:
        name: A class of `moabb.datasets`. Letter case, hyphens and underscores do not matter.
        window: The default of `data.window`. If None, MOABB's interval.
        reading: The settings, and where guesses and warnings are noted.
    """
    dataset = _make_dataset(name)
    start, stop = dataset.interval
    tmin = min(start, 0.0)  # an interval that starts early has a baseline, not a delayed cue
    for subject in dataset.subject_list:
        if not reading.is_selected("subjects", str(subject)):
            continue
        for session, runs in _get_subject_data(dataset, name, subject).items():
            for run in list(runs):
                raw = runs.pop(run)  # so that it is freed after its turn
                origin = f"{name} subject {subject}, session {session}, run {run}"
                recording = mne_objects.to_recording(raw, reading, origin, use_triggers=False)
                _restore_clipped_onsets(recording, raw, stop - start)
                # MOABB's annotations are at the start of the interval.
                recording.onsets = recording.onsets - round(tmin * (recording.sfreq or 0))
                recording.subject = str(subject)
                recording.session = session
                recording.test_sessions = [session] if session.endswith("test") else []
                recording.classes = {event: event for event in dataset.event_id}
                recording.window = window or (tmin, tmin + stop - start)
                yield recording


def _restore_clipped_onsets(recording: Recording, raw: Any, interval_seconds: float) -> None:
    """Undo MNE's clipping of annotations that start before the recording, going by their lost duration."""
    sfreq = raw.info["sfreq"]
    annotations = raw.annotations
    at_start = np.round(annotations.onset * sfreq) == raw.first_samp
    durations_by_name: dict[str, list[float]] = {}
    for name, duration in zip(annotations.description[at_start], annotations.duration[at_start], strict=True):
        durations_by_name.setdefault(str(name).strip(), []).append(duration)
    for i in np.flatnonzero(recording.onsets == 0):
        durations = durations_by_name.get(recording.events[i])
        duration = durations.pop(0) if durations else 0
        if duration:
            recording.onsets[i] = min(0, round((duration - interval_seconds) * sfreq))


def _normalize_name(name: str) -> str:
    return re.sub("[-_]", "", name).lower()


def _make_dataset(name: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        datasets = require("moabb.datasets", "datasets")
        known = require("moabb.datasets.utils", "datasets").dataset_list
    by_name = {_normalize_name(dataset_class.__name__): dataset_class for dataset_class in known}
    dataset_class: Any = by_name.get(_normalize_name(name)) or getattr(datasets, name, None)
    if not (callable(dataset_class) and hasattr(dataset_class, "get_data")):
        hint = suggest(name, [*(each.__name__ for each in known), "D1", "D2"])
        if not hint.startswith("Did"):
            hint = "Use a class name of moabb.datasets, such as BNCI2014_001, or D1 or D2."
        raise DataError(f"MOABB has no dataset '{name}'. {hint}")
    options = {}
    if "artifact_handling" in inspect.signature(dataset_class.__init__).parameters:
        options["artifact_handling"] = "reject"  # which only annotates the trials as bad
    try:
        return dataset_class(**options)
    except TypeError as error:
        raise DataError(
            f"MOABB's {name} needs arguments ({error}). Read it in Python and pass its Raw objects."
        ) from error


def _get_subject_data(dataset: Any, name: str, subject: int) -> dict[str, dict[str, Any]]:
    """Return a subject's `Raw`s by session and run, downloading them if need be."""
    # Try the dataset's own server first: unlike MOABB's mirror, it uses local files without a network.
    user_chose_provider = mne.get_config(_PROVIDER_VARIABLE)
    environments = [{}] if user_chose_provider else [{_PROVIDER_VARIABLE: "upstream"}, {}]
    errors = []
    download_hints: list[str] = []
    for environment in environments:
        try:
            with (
                mock.patch.dict(os.environ, environment),
                _collect_download_hints(download_hints),
                warnings.catch_warnings(action="ignore"),
                mne.utils.use_log_level("error"),
            ):
                return dataset.get_data([subject])[subject]
        except Exception as error:
            errors.append(error)
            if not isinstance(error, OSError):  # not a network failure, so the mirror would not help
                break
    cause = f"{type(errors[0]).__name__}: {str(errors[0])[:150]}"
    advice = download_hints[0] if download_hints else _offline_advice(name)
    raise DataError(f"MOABB could not get subject {subject} of {name} ({cause}). {advice}") from errors[0]


@contextlib.contextmanager
def _collect_download_hints(hints: list[str]) -> Iterator[None]:
    """Add a sentence to `hints` for each failed download. MOABB's errors name neither URL nor file."""
    download = require("moabb.datasets.download", "datasets")
    retrieve: Any = getattr(download, "retrieve", None)

    def retrieve_with_hint(url: str, *args: Any, **kwargs: Any) -> Any:
        try:
            return retrieve(url, *args, **kwargs)
        except Exception:
            if kwargs.get("path") and kwargs.get("fname"):
                hints.append(f"Download {url} and save it as {Path(kwargs['path'], kwargs['fname'])}.")
            raise

    with mock.patch.object(download, "retrieve", retrieve_with_hint, create=True):
        yield


def _offline_advice(name: str) -> str:
    folder = mne.get_config("MNE_DATA", "~/mne_data")
    return (
        f"Run moabb.datasets.{name}().download() on a machine with a network, and copy its mne_data folder "
        f"to {folder}. Delete any damaged file there first."
    )
