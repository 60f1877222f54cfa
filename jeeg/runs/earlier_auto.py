"""Recognise the runs of an `auto` whose candidates and selection were those of release 72e4857."""

import logging
from collections.abc import Sequence

from jeeg.learners.ensemble_decoder import MEMBERS_FILE, read_members_file
from jeeg.runs.store import Store
from jeeg.splits import Run

log = logging.getLogger("jeeg")


def has_earlier_runs(store: Store, runs: Sequence[Run]) -> bool:
    """Tell from their members.json, whose format changed with the selection."""
    folders = (store.folder(run.seed, run.number) for run in runs if store.is_finished(run.seed, run.number))
    stored = (read_members_file(folder) for folder in folders if (folder / MEMBERS_FILE).exists())
    return any(members["format_version"] == 1 for members in stored)


def warn_if_mixed(store: Store, runs: Sequence[Run]) -> None:
    """Say if runs are about to be added to those of the earlier `auto`."""
    is_finished = all(store.is_finished(run.seed, run.number) for run in runs)
    if not is_finished and has_earlier_runs(store, runs):
        log.warning(
            "This folder's finished runs are of an earlier auto, with other candidates and weights. The new "
            "runs will differ from them in more than the seed. For one method, choose another --workdir."
        )
