"""Line up two models' scores on the same test trials, or refuse to."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jeeg.errors import DataError
from jeeg.schema import value_text
from jeeg.stats.model_scores import KEYS, Entry
from jeeg.stats.summary import failed_seeds, scores_by, usable
from jeeg.trials import listed

_SAME_SPLITS = "A paired test needs the same test trials: put both models in one 'jeeg study'."


@dataclasses.dataclass(frozen=True)
class Paired:
    """The scores that two models share.

    Attributes:
        rows: `seed`, `fold` and `subject` ('' where there is none to pair by), the scores `a` and `b`, and
            the other columns of the two tables, which end in `_a` and `_b`.
        notes: What was left out, and what differs besides the models.
    """

    rows: pd.DataFrame
    notes: tuple[str, ...]

    def by(self, unit: str) -> pd.DataFrame:
        """Return the scores `a` and `b` of each `seed` or `subject`."""
        return pd.DataFrame({side: scores_by(self.rows, side, unit) for side in "ab"})

    def resamplings(self) -> tuple[pd.DataFrame, float, bool] | None:
        """Return the scores of each train/test split, where these are overlapping cuts of one dataset.

        Returns:
            Scores `a` and `b`, the size of a test set over that of a training set, and whether whole subjects
            were held out. None if there is one fixed split, or one subject is left out at a time.
        """
        rows = self.rows
        redrawn = "redrawn_a" in rows and bool(rows.redrawn_a.any())
        nested = rows.groupby("fold").subject.nunique().max() == 1
        # Folds that belong to one subject each are numbered within it, so that subjects can be averaged.
        fold = rows.groupby("subject").fold.transform(lambda f: pd.factorize(f)[0]) if nested else rows.fold
        if (k := fold.nunique()) > 1:
            overlap = 1 / (k - 1)
        elif redrawn and {"n_test_a", "n_train_a"} <= set(rows):
            runs = rows.groupby(["seed", "fold"])
            overlap = runs.n_test_a.sum().sum() / runs.n_train_a.first().sum()
        else:
            return None
        held_out = k > 1 and fold.groupby([rows.seed, rows.subject]).nunique().max() == 1
        scores = rows.groupby([rows.seed, fold])[["a", "b"]].mean()
        return scores if redrawn else scores.groupby(level=1).mean(), float(overlap), bool(held_out)


def pair(a: Entry, b: Entry, metric: str, *, check: bool = True) -> Paired:
    """Match rows by seed, fold and subject. With `check`, refuse other data or other splits."""
    notes = _check_data(a, b) if check else []
    tables = []
    for entry in (a, b):
        rows = usable(entry.results)
        if failed := failed_seeds(entry.results):
            notes.append(f"Left out, because a run of {entry.name} failed: seed {listed(failed)}.")
        if empty := int(rows[metric].isna().sum()):
            notes.append(f"Left out: {empty} row(s) of {entry.name} with no {metric}.")
        tables.append(rows.dropna(subset=metric))
    left, right = _spelt_alike(*tables)
    both_scored = not (left.empty or right.empty)
    for key in _unpaired(left, right) if both_scored else ():
        if key == "seed":
            if (left.seed != "").any() or (right.seed != "").any():
                notes.append(f"{a.name} and {b.name} share no seed, so each is averaged over its own.")
        elif key == "subject" and (left.subject != "").any() != (right.subject != "").any():
            notes.append(f"Only one of {a.name} and {b.name} names subjects, so it is averaged over them.")
        left, right = (_without(table, key, metric) for table in (left, right))
    joined = left.rename(columns={metric: "a"}).merge(
        right.rename(columns={metric: "b"}), on=list(KEYS), suffixes=("_a", "_b")
    )
    if check:
        _check_splits(a, b, joined)
    if both_scored:
        notes += _left_out(left, right, a.name, b.name) + _left_out(right, left, b.name, a.name)
    return Paired(joined.sort_values(list(KEYS), ignore_index=True), tuple(notes))


def _spelt_alike(left: pd.DataFrame, right: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make keys match where a spreadsheet has turned 01 into 1, or where a file holds several datasets."""
    tables = [left, right]
    for key in KEYS:
        plain = [table[key].str.replace(r"^0*(\d+)$", r"\1", regex=True) for table in tables]
        distinct = all(p.nunique() == table[key].nunique() for p, table in zip(plain, tables, strict=True))
        if distinct and set(left[key]) != set(right[key]):
            tables = [table.assign(**{key: p}) for p, table in zip(plain, tables, strict=True)]
    if any(table.dataset.nunique() > 1 for table in tables):
        tables = [table.assign(subject=table.dataset.map(_plain) + "/" + table.subject) for table in tables]
    return tables[0], tables[1]


def _unpaired(left: pd.DataFrame, right: pd.DataFrame) -> list[str]:
    """List the keys that cannot match rows: those that one side lacks, and seeds if none is shared."""
    keys = [key for key in KEYS if any((table[key] == "").all() for table in (left, right))]
    if set(left.seed).isdisjoint(right.seed):
        keys.append("seed")
    # Tools name a lone fold as they please: all, 0, test.
    if set(left.fold) != set(right.fold) and not any(
        table.duplicated(["seed", "subject"]).any() for table in (left, right)
    ):
        keys.append("fold")
    return list(dict.fromkeys(keys))


def _without(table: pd.DataFrame, key: str, metric: str) -> pd.DataFrame:
    table = table.assign(**{key: ""})
    if not table.duplicated(list(KEYS)).any():
        return table
    return table.groupby(list(KEYS), as_index=False).agg({metric: "mean", "protocol": "first"})


def _left_out(rows: pd.DataFrame, other: pd.DataFrame, name: str, other_name: str) -> list[str]:
    notes = []
    for key in KEYS:
        if len(alone := rows[key][~rows[key].isin(other[key])]):
            notes.append(f"Left out of {name}, because {other_name} has no score: {key} {listed(alone)}.")
            rows = rows.drop(alone.index)
    if count := len(rows) - len(rows.merge(other, on=list(KEYS))):
        notes.append(f"Left out of {name}, because {other_name} has no score: {count} more row(s).")
    return notes


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _values(entry: Entry, column: str) -> set[str]:
    return set(entry.results[column]) - {""} if column in entry.results else set()


def _changes(a: Entry, b: Entry, section: str) -> dict[str, str]:
    """Describe each key of a config section on which two work folders differ."""
    if not (a.about and b.about):
        return {}
    first, second = a.about["config"][section], b.about["config"][section]
    return {
        key: f"{section}.{key} is {value_text(value)} against {value_text(second.get(key))}"
        for key, value in first.items()
        if value != second.get(key) and key not in ("cache", "max_gb")
    }


def same_origin(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Tell from the `data` of two config.json files whether these are one reading of the same files."""
    a, b = first.get("origin"), second.get("origin")
    return bool(a and b and a["digest"] == b["digest"] and np.allclose(a["sizes"], b["sizes"], 1e-6, 0))


def _check_data(a: Entry, b: Entry) -> list[str]:
    """Refuse other recordings. The same trials prepared otherwise are part of a recipe, and only said."""
    both = f"{a.name} and {b.name}"
    prints = [_values(entry, "data_fingerprint") for entry in (a, b)]
    if (all(prints) and prints[0] == prints[1]) or same_origin(*(e.about.get("data", {}) for e in (a, b))):
        return []
    names = [_values(entry, "dataset") for entry in (a, b)]
    if all(names) and set(map(_plain, names[0])).isdisjoint(map(_plain, names[1])):
        raise DataError(
            f"{both} were scored on different data: the dataset is {listed(names[0])} against "
            f"{listed(names[1])}. If these are two names for one dataset, make the 'dataset' columns agree."
        )
    if not all(prints):
        return ["A table has no fingerprints, so check yourself that the trials and splits were the same."]
    changes = _changes(a, b, "data")
    if "source" in changes or not set(changes) - {"scale"}:
        cause = changes.get("source", f"data_fingerprint is {listed(prints[0])} against {listed(prints[1])}")
        hint = "" if a.about and b.about else " If only the preprocessing differs, compare the work folders."
        raise DataError(f"{both} were scored on different data: {cause}.{hint} {_SAME_SPLITS}")
    return [f"{both} differ in how the data was prepared, too: {'; '.join(changes.values())}."]


def _check_splits(a: Entry, b: Entry, joined: pd.DataFrame) -> None:
    protocols = [_values(entry, "protocol") for entry in (a, b)]
    columns = ["n_test", "split_fingerprint"]
    # These two differ in how the models are trained, and not in the test trials.
    if sorted(map(sorted, protocols)) == [["per_subject"], ["pooled"]] and same_test_trials(a, b):
        protocols, columns = [set(), set()], columns[:1]
    found = [f"the protocol is {listed(protocols[0])} against {listed(protocols[1])}"] * (
        all(protocols) and protocols[0] != protocols[1]
    )
    for column in columns:
        if f"{column}_a" in joined:
            sides = joined[[f"{column}_a", f"{column}_b"]].replace("", None).dropna()
            unequal = sides[sides.iloc[:, 0] != sides.iloc[:, 1]]
            shown = unequal[:1].map(lambda value: value if isinstance(value, str) else f"{value:.0f}")
            found += [f"{column} is {first} against {second}" for first, second in shown.to_numpy()]
    if joined.empty and not found:
        for entry in (a, b):
            if usable(entry.results).empty:
                raise DataError(f"Every seed of {entry.name} has a failed run, so there is nothing to pair.")
        found = [
            f"the {key}s are {listed(a.results[key])} against {listed(b.results[key])}"
            for key in KEYS
            if set(a.results[key]) != set(b.results[key])
        ] or ["no row has a score in both"]
    if found:
        causes = [*_changes(a, b, "split").values()] or [*_changes(a, b, "data").values(), found[0]]
        raise DataError(f"{a.name} and {b.name} have different splits: {'; '.join(causes)}. {_SAME_SPLITS}")


def same_test_trials(a: Entry, b: Entry) -> bool:
    """Tell whether each seed that both have predictions of has the same test trials in both."""
    first, second = _test_trials(a), _test_trials(b)
    return all(second.get(seed, trials) == trials for seed, trials in first.items())


def _test_trials(entry: Entry) -> dict[int, bytes]:
    """Identify each seed's test trials. How they were filtered or trimmed is part of a model's recipe."""
    scored = entry.table("probabilities.csv")
    if scored.empty:
        return {}
    hashes = pd.util.hash_pandas_object(scored[["trial", "subject", "session", "label"]], index=False)
    return {seed: np.unique(own).tobytes() for seed, own in hashes.groupby(scored.seed)}
