"""Write a work folder's report, including the sections that need its trained models."""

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
from jeeg.learners.factory import make_learner, resolve
from jeeg.report.page import Section, write_page
from jeeg.report.run_page import run_page
from jeeg.report.table_formats import as_table
from jeeg.report.target_reports import target_report
from jeeg.runs.loading import load_model
from jeeg.runs.results import read_json, read_workdir
from jeeg.runs.store import Store
from jeeg.runs.workdir import read_manifest
from jeeg.splits import Run
from jeeg.trials import Trials

log = logging.getLogger("jeeg")

# A network is interpreted on at most this many test trials, with at most this many signal values in all.
_MAX_TRIALS = 128
_MAX_VALUES = 2**22
_MIN_TRIALS_PER_CLASS = 2
_SAVED_SECTIONS = Path("figures", "sections.json")


class ModelDescription(NamedTuple):
    """What the models of a work folder have learnt.

    Attributes:
        sections: For the report.
        remarks: A few sentences, for config.json and the terminal.
    """

    sections: Sequence[Section] = ()
    remarks: Sequence[str] = ()


def write_run_report(workdir: str | os.PathLike[str], extra_sections: Sequence[Section] = ()) -> Path:
    """Write a work folder's report.html, tables and figures.

    Args:
        workdir: A work folder with at least one finished seed.
        extra_sections: Sections to add, such as those of `describe_models`. They are saved, and used again
            when none are given, so that `jeeg report` needs neither the models nor the data.

    Returns:
        The path of report.html.
    """
    folder = Path(workdir)
    page = run_page(read_workdir(folder), extra_sections or _load_sections(folder))
    path = write_page(page, folder)
    if extra_sections:
        _save_sections(folder, extra_sections)
    return path


def describe_models(
    folder: Path, data: Dataset, runs: Sequence[Run], with_sections: bool
) -> ModelDescription:
    """Describe what `auto` or a search has selected, or interpret a network on its test trials.

    Args:
        folder: The finished work folder.
        data: The data that it was trained on.
        runs: Its runs.
        with_sections: Whether to build the report's sections, and not only the remarks.

    Returns:
        The description. It is empty for a plain pipeline, and after an error, which is logged as a warning.
    """
    try:
        capabilities = make_learner(resolve(read_manifest(folder)["config"])).capabilities
        if capabilities.selects_candidates:
            return _describe_selection(folder, data.trials, runs, with_sections=with_sections)
        if (
            capabilities.interpretation
            and with_sections
            and target_report(data.trials.target_type).has_classes
        ):
            return ModelDescription(sections=_interpret_first_network(folder, data.trials))
    except Exception as error:  # the scores must be reported even if a figure fails
        log.warning(f"The report has no figures of what was learnt ({type(error).__name__}: {error}).")
    return ModelDescription()


def _describe_selection(
    folder: Path, trials: Trials, runs: Sequence[Run], *, with_sections: bool
) -> ModelDescription:
    from jeeg.explain.separability import measure_separability
    from jeeg.learners.ensemble_decoder import MEMBERS_FILE, read_members_file
    from jeeg.report.ensemble_sections import selection_remarks, selection_sections

    store = Store(folder / "checkpoints")
    record_by_run = {}
    for run in runs:
        run_folder = store.folder(run.seed, run.number)
        if (run_folder / MEMBERS_FILE).exists():
            record_by_run[run] = read_members_file(run_folder)["account"]
    records = list(record_by_run.values())
    if not any(records):  # an ensemble with given weights selects nothing
        return ModelDescription()

    first_run = next(iter(record_by_run))
    separability = measure_separability(trials, first_run.fold.train_and_valid)
    target = trials.target_type
    remarks = selection_remarks(records, separability, target)
    if not with_sections:
        return ModelDescription(remarks=remarks)
    run_name = f"seed {first_run.seed}"
    if first_run.fold.name != "all":
        run_name += f", fold {first_run.fold.name}"
    return ModelDescription(selection_sections(records, run_name, separability, target), remarks)


def _interpret_first_network(folder: Path, trials: Trials) -> list[Section]:
    """Interpret the first run that did not fail."""
    from jeeg.report.interpretation import interpretation_sections

    manifest = read_manifest(folder)
    store = Store(folder / "checkpoints")
    seeds = range(manifest["config"]["seeds"])
    for seed, (fold_number, fold_name) in itertools.product(seeds, enumerate(manifest["method"]["folds"])):
        record = store.load(seed, fold_number)
        if not record.outcome.failure:
            model = load_model(folder, fold=fold_name, seed=seed)
            test_trials = trials.take(_balanced_subsample(trials, record.test))
            return interpretation_sections(model.interpret(test_trials))
    return []


def _balanced_subsample(trials: Trials, indices: np.ndarray) -> np.ndarray:
    """Take a limited number of `indices` from each class, evenly spaced so that they span the recordings."""
    y = trials.y[indices]
    classes = np.unique(y)
    max_trials = min(_MAX_TRIALS, _MAX_VALUES // trials.X[0].size)
    max_per_class = max(_MIN_TRIALS_PER_CLASS, max_trials // len(classes))
    chosen = []
    for k in classes:
        class_indices = indices[y == k]
        n_chosen = min(max_per_class, len(class_indices))
        chosen.append(class_indices[np.linspace(0, len(class_indices) - 1, n_chosen).astype(int)])
    return np.sort(np.concatenate(chosen))


def _save_sections(folder: Path, sections: Sequence[Section]) -> None:
    """Save the sections' text and tables, and the names of the SVG files that `write_page` has written."""
    saved = [
        {
            "title": section.title,
            "text": section.text,
            "figures": list(section.figures),
            "tables": {
                name: as_table(table).cells.astype(str).to_dict("list")
                for name, table in section.tables.items()
            },
        }
        for section in sections
    ]
    files.write_json(folder / _SAVED_SECTIONS, {"format_version": 1, "sections": saved})


def _load_sections(folder: Path) -> list[Section]:
    index = folder / _SAVED_SECTIONS
    if not index.is_file():
        return []
    # The file may come from someone else, so no name in it is used as a path outside the folder.
    svg_paths = {path.stem: path for path in index.parent.glob("*.svg")}
    sections = []
    for saved in read_json(index, "sections")["sections"]:
        figures = {name: svg_paths[name].read_text("utf-8") for name in saved["figures"] if name in svg_paths}
        tables = {Path(name).name: pd.DataFrame(columns) for name, columns in saved["tables"].items()}
        sections.append(Section(saved["title"], saved["text"], figures, tables))
    return sections
