"""Tell whether a work folder was made from these data.

The fingerprint hashes prepared signals, whose last bits differ between versions of SciPy. So data that come
from files are also known by those files, by the settings, and by what was read from them.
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
from jeeg.runs.store import Store
from jeeg.stats.pairing import same_origin

log = logging.getLogger("jeeg")

_DESCRIBED = ("name", "n_trials", "n_samples", "sfreq", "classes", "ch_names", "subjects", "sessions")
_SIZES = 16


def origin(data: Dataset) -> dict[str, Any] | None:
    """Return a hash of the files and of the trials' labels, and a few sizes that show another reading."""
    if data.is_given or (files := source_digest(data.settings)) is None:
        return None
    trials = data.trials
    about = [trials.X.shape, trials.sfreq, trials.classes, trials.ch_names, trials.test_sessions]
    about += [values.tolist() for values in (trials.y, trials.subject, trials.session)]
    about += [trials.target.tolist()] * trials.has_target
    ramp = np.linspace(1, 2, trials.X.shape[2])  # so that a shift in time shows too
    sizes = np.array([(abs(trial) @ ramp).mean() for trial in trials.X])
    return {
        "digest": hashlib.sha256(json.dumps([files, about]).encode()).hexdigest()[:16],
        "sizes": [float(part.mean()) for part in np.array_split(sizes, min(_SIZES, len(sizes)))],
    }


def check_data(folder: Path, stored: Mapping[str, Any], current: Mapping[str, Any], data: Dataset) -> None:
    """Refuse a folder that was made from other data. Its config is known to be the same."""
    old, new = stored["data"], current["data"]
    if old["fingerprint"] == new["fingerprint"] or same_origin(old, new):
        return
    changed = [
        f"{key} is {old[key]!r} there and {new[key]!r} here" for key in _DESCRIBED if old[key] != new[key]
    ]
    if not changed and "origin" not in old and _differs_by_rounding(folder, stored, current, data):
        return
    what = "; ".join(changed[:3]) or "the signals or their labels differ"
    raise WorkdirError(f"{folder} was made from other data: {what}. Choose another --workdir.")


def _differs_by_rounding(
    folder: Path, stored: Mapping[str, Any], current: Mapping[str, Any], data: Dataset
) -> bool:
    """A folder of the first release has only hashes of prepared trials, of which rounding changes a few."""
    settings, store = data.settings, Store(folder / "checkpoints")
    computed = data.trials.simulated or settings.align or settings.whiten != "none"
    computed = computed or any((settings.band, settings.notch, settings.resample))
    others = [
        name for name in ("numpy", "scipy", "mne") if stored["versions"][name] != current["versions"][name]
    ]
    if (
        not (computed and others)
        or stored["method"]["split_fingerprint"] != current["method"]["split_fingerprint"]
    ):
        return False
    seen = store.load(0, 0).seen if store.is_finished(0, 0) else np.zeros(0)
    if len(seen) and np.isin(seen, trial_hashes(data.trials)).mean() < 0.5:
        return False
    log.warning(
        f"{folder} was made with another version of {others[0]}, and knows its data only by their prepared "
        "values, which rounding has changed. It goes on, but a small change of the data would not be noticed."
    )
    return True
