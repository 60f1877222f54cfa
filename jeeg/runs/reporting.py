"""Write a work folder's report, with what its first run has learnt."""

import itertools
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.data.dataset import Dataset
from jeeg.learners import registry
from jeeg.report.page import Section, write_page
from jeeg.report.run_page import run_page
from jeeg.runs.loading import load_model
from jeeg.runs.results import read_json, read_workdir
from jeeg.runs.store import Store
from jeeg.runs.workdir import read_manifest
from jeeg.splits import Run
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

# What a report looks at, at most.
_TRIALS, _VALUES = 128, 2**22


class Learnt(NamedTuple):
    """What a run has learnt: for the report, and in a few sentences."""

    sections: Sequence[Section] = ()
    remarks: Sequence[str] = ()


def write_run_report(workdir: str | os.PathLike[str], extra_sections: Sequence[Section] = ()) -> Path:
    """Write a work folder's report.html, tables and figures, and return the first.

    `extra_sections` are kept, so that writing the report again needs no model.
    """
    folder = Path(workdir)
    path = write_page(run_page(read_workdir(folder), list(extra_sections) or _kept_sections(folder)), folder)
    if extra_sections:
        _keep_sections(folder, extra_sections)
    return path


def what_was_learnt(folder: Path, data: Dataset, runs: Sequence[Run], pictures: bool) -> Learnt:
    """Look into a work folder's first whole run: at what `auto` chose, or at a network on its test trials."""
    try:
        kind = registry.entry(read_manifest(folder)["config"]["model"]["name"]).kind
        if kind == "blend" or read_manifest(folder)["config"].get("search", {}).get("candidates"):
            return _chosen(folder, data.trials, runs, pictures)
        return Learnt(
            _probed(folder, data.trials)
            if kind == "network" and pictures and not data.trials.has_target
            else ()
        )
    except Exception as error:  # pictures are never worth a finished run's report
        log.warning(f"The report has no pictures of what was learnt ({type(error).__name__}: {error}).")
        return Learnt()


def _chosen(folder: Path, trials: Trials, runs: Sequence[Run], pictures: bool) -> Learnt:
    from jeeg.explain.separability import separation
    from jeeg.learners.blend import INDEX, read_index
    from jeeg.report.ensemble_sections import EYES, blend_sections, chosen_text, signal_text

    places = {run: Store(folder / "checkpoints").folder(run.seed, run.number) for run in runs}
    accounts = {
        run: read_index(place)["account"] for run, place in places.items() if (place / INDEX).exists()
    }
    if not any(accounts.values()):
        return Learnt()
    first, every = next(iter(accounts)), list(accounts.values())
    pool, numeric = np.union1d(first.fold.train, first.fold.valid), trials.has_target
    if numeric:
        trials = trials.replace(y=trials.target > np.median(trials.target[pool]), classes=None)
    found = separation(trials, pool)
    name = f"seed {first.seed}" + (f", fold {first.fold.name}" if first.fold.name != "all" else "")
    sections = blend_sections(every, name, found) if pictures else ()
    return Learnt(sections, [chosen_text(every), signal_text(found, numeric), *[EYES] * found.may_be_eyes])


def _probed(folder: Path, trials: Trials) -> list[Section]:
    from jeeg.report.interpretation import sections

    stored, store = read_manifest(folder), Store(folder / "checkpoints")
    folds = stored["method"]["folds"]
    for seed, number in itertools.product(range(stored["config"]["seeds"]), range(len(folds))):
        if not (record := store.load(seed, number)).outcome.failure:
            model = load_model(folder, fold=folds[number], seed=seed)
            return sections(model.interpret(trials.take(_some(trials, record.test))))
    return []


def _some(trials: Trials, test: np.ndarray) -> np.ndarray:
    """Take a bounded number of trials, evenly from each class and spread over the recordings."""
    groups = [test[trials.y[test] == k] for k in np.unique(trials.y[test])]
    most = max(2, min(_TRIALS, _VALUES // trials.X[0].size) // len(groups))
    picks = [group[np.linspace(0, len(group) - 1, min(most, len(group))).astype(int)] for group in groups]
    return np.sort(np.concatenate(picks))


def _keep_sections(folder: Path, extra: Sequence[Section]) -> None:
    kept = [
        {
            "title": section.title,
            "text": section.text,
            "figures": list(section.figures),
            "tables": {name: table.astype(str).to_dict("list") for name, table in section.tables.items()},
        }
        for section in extra
    ]
    files.write_json(folder / "figures" / "sections.json", {"format_version": 1, "sections": kept})


def _kept_sections(folder: Path) -> list[Section]:
    index = folder / "figures" / "sections.json"
    if not index.is_file():
        return []
    drawn = {path.stem: path for path in index.parent.glob("*.svg")}
    return [
        Section(
            kept["title"],
            kept["text"],
            {name: drawn[name].read_text("utf-8") for name in kept["figures"] if name in drawn},
            {Path(name).name: pd.DataFrame(columns) for name, columns in kept["tables"].items()},
        )
        for kept in read_json(index, "sections")["sections"]
    ]
