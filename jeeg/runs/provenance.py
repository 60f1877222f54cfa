"""Check that a work folder was made from the data at hand.

A manifest identifies its data in two ways, and a match in either is enough:

- The *fingerprint* hashes the preprocessed signals. Their last bits differ between versions of SciPy.
- The *origin* hashes the source files and the labels, and adds a few mean amplitudes, which are compared with
  a tolerance. It is not affected by rounding, but only data from files have one.

The *grouping fingerprint* must match as well. It hashes what else the splits depend on.
"""

import hashlib
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jeeg.data.dataset import Dataset
from jeeg.data.loading import source_digest
from jeeg.errors import WorkdirError
from jeeg.learners.fitted_run import trial_hashes
from jeeg.runs import layout
from jeeg.runs.store import Store
from jeeg.splits.groups import group_ids, natural_ids
from jeeg.stats.pairing import same_origin
from jeeg.targets import Regression
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

# The parts of a manifest's `data` that a message can name as different.
_DESCRIPTION_KEYS = ("name", "n_trials", "n_samples", "sfreq", "classes", "ch_names", "subjects", "sessions")
_MAX_DIFFERENCES_SHOWN = 3
_MAX_AMPLITUDES = 16
_PREPROCESSING_LIBRARIES = ("numpy", "scipy", "mne")
# Rounding changes the hashes of a few trials. If fewer than this share are unchanged, the data are different.
_MIN_UNCHANGED_SHARE = 0.5


def origin(data: Dataset) -> dict[str, Any] | None:
    """Identify data by their source files, in a way that rounding in the preprocessing does not change.

    Returns:
        `digest`, a hash of the files and of the trials' description and labels, and `sizes`, mean amplitudes
        that reveal whether the same files were read differently. None if the data are not from files.
    """
    if data.is_given:
        return None
    files_digest = source_digest(data.settings)
    if files_digest is None:
        return None
    trials = data.trials
    description = [
        trials.X.shape,
        trials.sfreq,
        trials.classes,
        trials.ch_names,
        trials.test_sessions,
        trials.y.tolist(),
        trials.subject.tolist(),
        trials.session.tolist(),
    ]
    if isinstance(trials.target_type, Regression):
        description.append(trials.target.tolist())
    return {
        "digest": hashlib.sha256(json.dumps([files_digest, description]).encode()).hexdigest()[:16],
        "sizes": _mean_amplitudes(trials),
    }


def grouping_fingerprint(trials: Trials) -> str:
    """Hash each trial's dataset, recording, onset and parent. Return '' for trials that have none of them.

    Of the recordings' names only the order counts, so that files can be moved.
    """
    has_names = (trials.dataset != "").any() or (trials.recording != "").any()
    if not has_names and np.isnan(trials.onset).all() and not trials.are_windows:
        return ""
    datasets = np.unique(trials.dataset).tolist()
    columns = [
        group_ids(trials.dataset),
        group_ids(trials.recording),
        natural_ids(trials.recording),
        np.round(trials.onset * trials.sfreq),
        trials.whole,
    ]
    description = [column.tolist() for column in columns]
    if len(datasets) > 1:  # folds are named after them
        description.append(datasets)
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()[:16]


def _mean_amplitudes(trials: Trials) -> list[float]:
    """Return a weighted absolute amplitude for each of a few blocks of consecutive trials."""
    sample_weights = np.linspace(1, 2, trials.X.shape[2])  # rising, so that a shift in time shows too
    amplitudes = np.array([(abs(trial) @ sample_weights).mean() for trial in trials.X])
    n_blocks = min(_MAX_AMPLITUDES, len(amplitudes))
    return [float(block.mean()) for block in np.array_split(amplitudes, n_blocks)]


def check_data(folder: Path, stored: Mapping[str, Any], current: Mapping[str, Any], data: Dataset) -> None:
    """Raise a `WorkdirError` if a folder with the same config was made from other data.

    `stored` is the folder's manifest, and `current` the manifest of the job that wants to use it on `data`.
    """
    old = stored["data"]
    new = current["data"]
    if old["fingerprint"] == new["fingerprint"] or same_origin(old, new):
        # Folders of release 72e4857 and earlier lack it.
        if "grouping_fingerprint" in old and old["grouping_fingerprint"] != new["grouping_fingerprint"]:
            raise WorkdirError(
                f"{folder} was made from other data: the signals are the same, but their datasets, "
                "recordings or onsets differ, and the splits depend on those. Choose another --workdir."
            )
        return
    differences = [
        f"{key} is {old[key]!r} there and {new[key]!r} here"
        for key in _DESCRIPTION_KEYS
        if old[key] != new[key]
    ]
    # The oldest folders record no origin. For them, infer whether only the rounding has changed.
    if not differences and "origin" not in old and _rounding_explains_it(folder, stored, current, data):
        log.warning(
            f"{folder} was made with another version of {_changed_libraries(stored, current)[0]}, and "
            "identifies its data only by their preprocessed values, which rounding has changed. The job "
            "continues, but a small change in the data would not be noticed."
        )
        return
    reason = "; ".join(differences[:_MAX_DIFFERENCES_SHOWN]) or "the signals or their labels differ"
    raise WorkdirError(f"{folder} was made from other data: {reason}. Choose another --workdir.")


def _rounding_explains_it(
    folder: Path, stored: Mapping[str, Any], current: Mapping[str, Any], data: Dataset
) -> bool:
    """Tell whether a different fingerprint can be put down to other versions of the libraries."""
    if not _signals_are_computed(data) or not _changed_libraries(stored, current):
        return False
    if stored["method"]["split_fingerprint"] != current["method"]["split_fingerprint"]:
        return False
    store = Store(folder / layout.CHECKPOINTS)
    if not store.is_finished(0, 0):
        return True
    stored_hashes = store.load(0, 0).seen  # of the trials that the first run was fitted on
    if not len(stored_hashes):
        return True
    return bool(np.isin(stored_hashes, trial_hashes(data.trials)).mean() >= _MIN_UNCHANGED_SHARE)


def _signals_are_computed(data: Dataset) -> bool:
    """Tell whether the signals come out of arithmetic that another library version may round differently."""
    settings = data.settings
    is_filtered = bool(settings.band or settings.notch or settings.resample)
    return data.trials.simulated or is_filtered or settings.align or settings.whiten != "none"


def _changed_libraries(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    return [
        name for name in _PREPROCESSING_LIBRARIES if stored["versions"][name] != current["versions"][name]
    ]
