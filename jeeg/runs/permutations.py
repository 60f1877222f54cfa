"""Train on permuted labels, and store the scores as the null distribution of the permutation test."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jeeg import files
from jeeg.config import Config
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.runs import fitting, layout, scoring
from jeeg.splits import make_runs
from jeeg.splits.design import make_design
from jeeg.splits.permutations import permute_labels
from jeeg.stats.target_scoring import get_scoring
from jeeg.training.task import Progress
from jeeg.trials import Trials


class _RelabelledDataset(Dataset):
    """A dataset with other classes or target values. It shares the preprocessed signals of the original."""

    def __init__(self, original: Dataset, y: np.ndarray) -> None:
        y_name = get_scoring(original.trials.target_type).y_name
        super().__init__(original.settings, original.trials.replace(**{y_name: y}))
        self._original = original
        self._relabelled: dict[Preparation, Trials] = {}

    def prepared(self, preparation: Preparation, shape: Shape | None = None) -> Trials:
        if preparation not in self._relabelled:
            trials = self._original.prepared(preparation, shape)
            self._relabelled[preparation] = trials.replace(y=self.trials.y, target=self.trials.target)
        return self._relabelled[preparation]


def read_permutations(folder: Path) -> pd.DataFrame:
    """Return the complete rows of a work folder's permutations.csv, or an empty table if it has none."""
    try:
        table = files.read_csv(folder / layout.PERMUTATIONS)
        return table[table["status"].isin(["ok", "failed"])]
    except (OSError, ValueError, KeyError):
        return pd.DataFrame()


def run_permutations(config: Config, data: Dataset, folder: Path, progress: Progress | None) -> None:
    """Run the permutations that a work folder lacks, and save permutations.csv after each."""
    rows = read_permutations(folder).to_dict("records")
    n_permutations = config.split.permutations
    for permutation in range(len(rows), n_permutations):
        if progress:
            progress(permutation / n_permutations, f"{permutation}/{n_permutations} permutations done")
        rows.append(_run_permutation(config, data, permutation))
        files.write_csv(folder / layout.PERMUTATIONS, pd.DataFrame(rows))


def _run_permutation(config: Config, data: Dataset, permutation: int) -> dict[str, Any]:
    """Split, train and test as for seed 0, but on permuted labels. Returns the mean scores."""
    config = dataclasses.replace(config, seeds=1)
    design = make_design(data.trials, config.split)
    permuted = _RelabelledDataset(data, permute_labels(data.trials, design, permutation))
    runs = make_runs(permuted.trials, config.split, range(1))
    truth = scoring.ground_truth(permuted.trials, config)
    results = scoring.score_fits(truth, fitting.fit_in_memory(config, permuted, runs))

    metrics = list(truth.context.metrics)
    means = results.groupby("subject")[metrics].mean().mean()
    status = "failed" if (results.status == "failed").any() else "ok"
    return {"permutation": permutation, **means, "status": status}
