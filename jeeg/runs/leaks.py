"""Recognise a work folder that an earlier release trained with a leak. No data are needed."""

import json
from pathlib import Path

import numpy as np

from jeeg.errors import JeegError
from jeeg.runs import layout
from jeeg.runs.store import Store
from jeeg.runs.workdir import Manifest, has_released_rules, read_manifest
from jeeg.splits.nested_cv import UNGROUPED

_PRETRAINING_LEAK = (
    "An earlier release pre-trained these models on their own test trials, so the scores are too high. "
    "Train again in a new work folder."
)
_SELECTION_LEAK = (
    "An earlier release chose these models on inner folds that ignored split.group. The test scores hold, "
    "but the inner scores are too high and the choice may be poor. Train again in a new work folder."
)


def leak_warning(folder: Path) -> str:
    """Say how a work folder's training has leaked, or return '' if it has not or that cannot be told."""
    try:
        manifest = read_manifest(folder)
        if not has_released_rules(manifest):
            return ""
        store = Store(folder / layout.CHECKPOINTS)
        if _pretraining_saw_test_trials(manifest, store):
            return _PRETRAINING_LEAK
        if _inner_folds_broke_groups(manifest, store):
            return _SELECTION_LEAK
    except (JeegError, OSError, ValueError, KeyError):  # damage is reported by whatever needs the file
        pass
    return ""


def _pretraining_saw_test_trials(manifest: Manifest, store: Store) -> bool:
    """Tell whether a subject's model is tested on trials that its pooled network did not hold out."""
    if manifest["config"]["split"]["protocol"] != "per_subject":
        return False
    pooled = store.pretraining()
    for seed in range(manifest["config"]["seeds"]):
        if not pooled.is_finished(seed, 0):
            continue
        held_out = pooled.load(seed, 0).test
        for number in range(len(manifest["method"]["folds"])):
            if store.is_finished(seed, number) and not np.isin(store.load(seed, number).test, held_out).all():
                return True
    return False


def _inner_folds_broke_groups(manifest: Manifest, store: Store) -> bool:
    """Tell whether `auto` or a search has held out blocks of trials, although `split.group` was set."""
    if manifest["config"]["split"].get("group", "trial") == "trial":
        return False
    for number in range(len(manifest["method"]["folds"])):
        path = store.folder(0, number) / "members.json"
        if path.is_file():
            selection = json.loads(path.read_text(encoding="utf-8")).get("account") or {}
            if selection.get("held_out") == UNGROUPED:
                return True
    return False
