"""Match two models' scores by seed, fold and subject, and refuse scores from different test trials."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jeeg.data.settings import KeyRole, data_keys
from jeeg.errors import DataError
from jeeg.schema import value_text
from jeeg.splits.protocols import PROTOCOLS
from jeeg.stats.model_scores import KEYS, ModelScores
from jeeg.stats.summary import drop_failed_seeds, failed_seeds, scores_by
from jeeg.trials import listed

_SAME_SPLITS_HINT = "A paired test needs the same test trials: put both models in one 'jeeg study'."
# A work folder's identity ignores data.source too, but here a different source may mean different data.
_KEYS_WITHOUT_EFFECT = set(data_keys(KeyRole.NOT_IN_IDENTITY)) - {"source"}
_ORIGIN_TOLERANCE = 1e-5


class Resamplings(NamedTuple):
    """The scores on overlapping train/test splits of one dataset, for the corrected resampled t-test.

    Attributes:
        scores: The columns `a` and `b`, with a row for each split.
        test_train_ratio: The size of a test set over that of a training set.
        holds_out_subjects: Whether each subject is tested in one fold only.
    """

    scores: pd.DataFrame
    test_train_ratio: float
    holds_out_subjects: bool


@dataclasses.dataclass(frozen=True)
class PairedScores:
    """The scores that two models have for the same seeds, folds and subjects.

    Attributes:
        rows: `seed`, `fold` and `subject` ('' where there is none to pair by), the scores `a` and `b`, and
            the other columns of the two tables, which end in `_a` and `_b`.
        notes: What was left out, and what differs besides the models.
    """

    rows: pd.DataFrame
    notes: tuple[str, ...]

    def by(self, unit: str) -> pd.DataFrame:
        """Return the mean scores `a` and `b` of each `seed` or `subject`."""
        return pd.DataFrame({side: scores_by(self.rows, side, unit) for side in ("a", "b")})

    def resamplings(self) -> Resamplings | None:
        """Return the scores of each split, if there are k folds or if each seed draws its own test set.

        It is None for one fixed split and for leave-one-subject-out, where the subjects are the units.
        """
        rows = self.rows
        fold = rows.fold
        if rows.groupby("fold").subject.nunique().max() == 1:
            # Each fold is of one subject. Number them within the subject, to average over subjects.
            fold = rows.groupby("subject").fold.transform(lambda names: pd.factorize(names)[0])
        n_folds = fold.nunique()
        seeds_redraw_splits = "redrawn_a" in rows and bool(rows.redrawn_a.any())

        if n_folds > 1:
            test_train_ratio = 1 / (n_folds - 1)
        elif seeds_redraw_splits and "n_test_a" in rows and "n_train_a" in rows:
            runs = rows.groupby(["seed", "fold"])
            test_train_ratio = runs.n_test_a.sum().sum() / runs.n_train_a.first().sum()
        else:
            return None

        scores = rows.groupby([rows.seed, fold])[["a", "b"]].mean()
        if not seeds_redraw_splits:  # then the seeds repeat the same splits, and add no new ones
            scores = scores.groupby(level=1).mean()
        folds_per_subject = fold.groupby([rows.seed, rows.subject]).nunique().max()
        return Resamplings(scores, float(test_train_ratio), bool(n_folds > 1 and folds_per_subject == 1))


def pair_scores(a: ModelScores, b: ModelScores, metric: str, *, check: bool = True) -> PairedScores:
    """Match the rows of two models' results.

    Failed seeds, missing scores and rows that only one model has are left out. If a key cannot be matched at
    all, such as the seeds of two different tools, each model is averaged over it.

    Args:
        a, b: The models.
        metric: The column of scores.
        check: Whether to check that the data and the splits are the same.

    Returns:
        The matched rows, with a note on everything that was left out or averaged.

    Raises:
        DataError: With `check`, if the models were scored on different data or splits.
    """
    notes = _check_same_data(a, b) if check else []
    notes += _missing_score_notes(a, metric) + _missing_score_notes(b, metric)
    left = drop_failed_seeds(a.results).dropna(subset=metric)
    right = drop_failed_seeds(b.results).dropna(subset=metric)
    left, right = _normalise_keys(left, right)

    if not left.empty and not right.empty:
        for key in _unmatchable_keys(left, right):
            notes += _averaging_notes(key, left, right, f"{a.name} and {b.name}")
            left, right = _average_over(left, key, metric), _average_over(right, key, metric)
        notes += _unmatched_row_notes(left, right, a.name, b.name)
        notes += _unmatched_row_notes(right, left, b.name, a.name)

    matched = pd.merge(
        left.rename(columns={metric: "a"}),
        right.rename(columns={metric: "b"}),
        on=list(KEYS),
        suffixes=("_a", "_b"),
    )
    if check:
        _check_same_splits(a, b, matched)
    return PairedScores(matched.sort_values(list(KEYS), ignore_index=True), tuple(notes))


def _missing_score_notes(model: ModelScores, metric: str) -> list[str]:
    notes = []
    failed = failed_seeds(model.results)
    if failed:
        notes.append(f"Left out, because a run of {model.name} failed: seed {listed(failed)}.")
    n_missing = int(drop_failed_seeds(model.results)[metric].isna().sum())
    if n_missing:
        notes.append(f"Left out: {n_missing} row(s) of {model.name} with no {metric}.")
    return notes


def _normalise_keys(left: pd.DataFrame, right: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make keys match where a spreadsheet has turned 01 into 1, or where a file holds several datasets."""
    for key in KEYS:
        if set(left[key]) == set(right[key]):
            continue
        left_ids, right_ids = _strip_leading_zeros(left[key]), _strip_leading_zeros(right[key])
        stay_distinct = (
            left_ids.nunique() == left[key].nunique() and right_ids.nunique() == right[key].nunique()
        )
        if stay_distinct:
            left, right = left.assign(**{key: left_ids}), right.assign(**{key: right_ids})
    if left.dataset.nunique() > 1 or right.dataset.nunique() > 1:
        left, right = _prefix_subjects_with_dataset(left), _prefix_subjects_with_dataset(right)
    return left, right


def _strip_leading_zeros(ids: pd.Series) -> pd.Series:
    return ids.str.replace(r"^0*(\d+)$", r"\1", regex=True)


def _prefix_subjects_with_dataset(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(subject=table.dataset.map(_normalise_name) + "/" + table.subject)


def _normalise_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _has_key(table: pd.DataFrame, key: str) -> bool:
    return bool((table[key] != "").any())


def _unmatchable_keys(left: pd.DataFrame, right: pd.DataFrame) -> list[str]:
    """List the keys that cannot match rows: those that one table lacks, and the seed if none is shared."""
    keys = [key for key in KEYS if not (_has_key(left, key) and _has_key(right, key))]
    if set(left.seed).isdisjoint(right.seed):
        keys.append("seed")
    # Tools differ in what they call a single fold: all, 0, test.
    has_several_folds = any(table.duplicated(["seed", "subject"]).any() for table in (left, right))
    if set(left.fold) != set(right.fold) and not has_several_folds:
        keys.append("fold")
    return list(dict.fromkeys(keys))


def _averaging_notes(key: str, left: pd.DataFrame, right: pd.DataFrame, both_names: str) -> list[str]:
    if key == "seed" and (_has_key(left, key) or _has_key(right, key)):
        return [f"{both_names} share no seed, so each is averaged over its seeds."]
    if key == "subject" and _has_key(left, key) != _has_key(right, key):
        return [f"Only one of {both_names} names subjects, so it is averaged over them."]
    return []


def _average_over(table: pd.DataFrame, key: str, metric: str) -> pd.DataFrame:
    """Blank a key, and average the rows that then have the same keys."""
    table = table.assign(**{key: ""})
    if not table.duplicated(list(KEYS)).any():
        return table
    return table.groupby(list(KEYS), as_index=False).agg({metric: "mean", "protocol": "first"})


def _unmatched_row_notes(rows: pd.DataFrame, other: pd.DataFrame, name: str, other_name: str) -> list[str]:
    """Name the seeds, folds and subjects in `rows` that `other` lacks, and count other unmatched rows."""
    opening = f"Left out of {name}, because {other_name} has no score"
    notes = []
    for key in KEYS:
        unmatched = rows[key][~rows[key].isin(other[key])]
        if len(unmatched):
            notes.append(f"{opening}: {key} {listed(unmatched)}.")
            rows = rows.drop(unmatched.index)
    n_other_unmatched = len(rows) - len(rows.merge(other, on=list(KEYS)))
    if n_other_unmatched:
        notes.append(f"{opening}: {n_other_unmatched} more row(s).")
    return notes


def same_origin(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Tell from the `data` sections of two config.json files whether both read the same recordings."""
    a, b = first.get("origin"), second.get("origin")
    if not a or not b:
        return False
    return bool(a["digest"] == b["digest"] and np.allclose(a["sizes"], b["sizes"], _ORIGIN_TOLERANCE, atol=0))


def same_test_trials(a: ModelScores, b: ModelScores) -> bool:
    """Tell whether two models have the same test trials in every seed for which both have predictions."""
    trials_a, trials_b = _test_trial_hashes(a), _test_trial_hashes(b)
    return all(trials_a[seed] == trials_b[seed] for seed in trials_a.keys() & trials_b.keys())


def _test_trial_hashes(model: ModelScores) -> dict[int, bytes]:
    """Identify each seed's test trials without their signals, which two models may filter differently."""
    predictions = model.table("probabilities.csv")
    if predictions.empty:
        return {}
    hashes = pd.util.hash_pandas_object(predictions[["trial", "subject", "session", "label"]], index=False)
    return {seed: np.unique(of_seed).tobytes() for seed, of_seed in hashes.groupby(predictions.seed)}


def _check_same_data(a: ModelScores, b: ModelScores) -> list[str]:
    """Refuse different recordings. Different preprocessing counts as part of a model, and gets a note."""
    both = f"{a.name} and {b.name}"
    fingerprints_a = _column_values(a, "data_fingerprint")
    fingerprints_b = _column_values(b, "data_fingerprint")
    if fingerprints_a and fingerprints_a == fingerprints_b:
        return []
    if same_origin(a.manifest.get("data", {}), b.manifest.get("data", {})):
        return []

    datasets_a, datasets_b = _column_values(a, "dataset"), _column_values(b, "dataset")
    shared_datasets = set(map(_normalise_name, datasets_a)) & set(map(_normalise_name, datasets_b))
    if datasets_a and datasets_b and not shared_datasets:
        raise DataError(
            f"{both} were scored on different data: the dataset is {listed(datasets_a)} against "
            f"{listed(datasets_b)}. If these are two names for one dataset, make the 'dataset' columns agree."
        )
    if not fingerprints_a or not fingerprints_b:
        return ["A table has no fingerprints, so check yourself that the trials and splits were the same."]

    differences = _config_differences(a, b, "data")
    # Scaling is applied after the fingerprint is taken, so it cannot be why the fingerprints differ.
    if "source" not in differences and set(differences) - {"scale"}:
        return [f"{both} differ in how the data was prepared, too: {'; '.join(differences.values())}."]
    cause = f"data_fingerprint is {listed(fingerprints_a)} against {listed(fingerprints_b)}"
    if "source" in differences:
        cause = differences["source"]
    hint = ""
    if not a.manifest or not b.manifest:
        hint = " If only the preprocessing differs, compare the work folders."
    raise DataError(f"{both} were scored on different data: {cause}.{hint} {_SAME_SPLITS_HINT}")


def _check_same_splits(a: ModelScores, b: ModelScores, matched: pd.DataFrame) -> None:
    """Refuse different protocols or test sets, and tables with no row in common."""
    protocols_a, protocols_b = _column_values(a, "protocol"), _column_values(b, "protocol")
    mismatches = []
    if _differ_only_in_pooling(protocols_a, protocols_b) and same_test_trials(a, b):
        mismatches += _column_mismatch(matched, "n_test")
    else:
        if protocols_a and protocols_b and protocols_a != protocols_b:
            mismatches.append(f"the protocol is {listed(protocols_a)} against {listed(protocols_b)}")
        mismatches += _column_mismatch(matched, "n_test") + _column_mismatch(matched, "split_fingerprint")

    if matched.empty and not mismatches:
        for model in (a, b):
            if drop_failed_seeds(model.results).empty:
                raise DataError(f"Every seed of {model.name} has a failed run, so there is nothing to pair.")
        mismatches.append(_why_no_row_matches(a, b))
    if not mismatches:
        return

    # A config key is the most helpful cause to name.
    causes = list(_config_differences(a, b, "split").values())
    if not causes:
        causes = [*_config_differences(a, b, "data").values(), mismatches[0]]
    raise DataError(f"{a.name} and {b.name} have different splits: {'; '.join(causes)}. {_SAME_SPLITS_HINT}")


def _differ_only_in_pooling(names_a: set[str], names_b: set[str]) -> bool:
    """Tell whether these are `pooled` and `per_subject`, which train differently for the same test trials."""
    if len(names_a) != 1 or len(names_b) != 1 or not (names_a | names_b).issubset(PROTOCOLS):
        return False
    first, second = (PROTOCOLS[name] for name in (*names_a, *names_b))
    if first.is_cross_validation or second.is_cross_validation:
        return False
    return first.one_model_per_subject != second.one_model_per_subject


def _column_mismatch(matched: pd.DataFrame, column: str) -> list[str]:
    """Describe the first matched row in which the two models differ in a column, if there is one."""
    if f"{column}_a" not in matched:
        return []
    known = matched[[f"{column}_a", f"{column}_b"]].replace("", None).dropna()
    unequal = known[known[f"{column}_a"] != known[f"{column}_b"]]
    if unequal.empty:
        return []
    first, second = (value if isinstance(value, str) else f"{value:.0f}" for value in unequal.iloc[0])
    return [f"{column} is {first} against {second}"]


def _why_no_row_matches(a: ModelScores, b: ModelScores) -> str:
    for key in KEYS:
        if set(a.results[key]) != set(b.results[key]):
            return f"the {key}s are {listed(a.results[key])} against {listed(b.results[key])}"
    return "no row has a score in both"


def _column_values(model: ModelScores, column: str) -> set[str]:
    """Return the distinct values in a text column of the results, without ''."""
    return set(model.results[column]) - {""} if column in model.results else set()


def _config_differences(a: ModelScores, b: ModelScores, section: str) -> dict[str, str]:
    """Describe each key of a config section in which two work folders differ."""
    if not a.manifest or not b.manifest:
        return {}
    config_a, config_b = a.manifest["config"][section], b.manifest["config"][section]
    return {
        key: f"{section}.{key} is {value_text(value)} against {value_text(config_b.get(key))}"
        for key, value in config_a.items()
        if value != config_b.get(key) and key not in _KEYS_WITHOUT_EFFECT
    }
