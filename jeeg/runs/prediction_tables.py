"""Read the columns of another tool's table of predictions: its models, and its outputs for a known target.

Functions here append what they have assumed to `notes`, and raise a `DataError` for what they cannot tell.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jeeg.errors import DataError
from jeeg.runs.score_tables import column_name, number_column, text_column
from jeeg.trials import listed

_COLUMNS = (
    "model",
    "seed",
    "fold",
    "trial",
    "subject",
    "part",
    "label",
    "true_label",
    "target",
    "prediction",
)
_PROBABILITY_PREFIX = "p_"
_MAX_NAMED = 8
_SUM_TOLERANCE = 0.01  # enough for 16-bit floats
_EXACT_SUM_TOLERANCE = 1e-5
_MAX_COARSE_DECIMALS = 3


def split_by_model(table: pd.DataFrame, origin: str) -> dict[str, pd.DataFrame]:
    """Return each model's rows by its name, or all rows under ''. Columns that are not read are dropped."""
    index_names = [name for name in table.index.names if name is not None and name not in table]
    table = (table.reset_index(index_names) if index_names else table).reset_index(drop=True)
    headings = [str(heading).strip() for heading in table.columns]
    names = [
        _PROBABILITY_PREFIX + heading[2:]
        if heading[:2].lower() == _PROBABILITY_PREFIX
        else column_name(heading)
        for heading in headings
    ]
    is_read = [name in _COLUMNS or name.startswith(_PROBABILITY_PREFIX) for name in names]
    table = table.set_axis(names, axis=1).loc[:, is_read]
    if table.columns.has_duplicates:
        raise DataError(f"{origin} has two columns named '{table.columns[table.columns.duplicated()][0]}'.")
    if "trial" not in table or not (probability_columns(table) or "prediction" in table):
        raise DataError(
            f"{origin} has the columns {', '.join(headings[:_MAX_NAMED])}. Predictions need seed, fold, "
            "trial and either p_CLASS for each class or prediction. Scores need a column such as accuracy."
        )
    if table.empty:
        raise DataError(f"{origin} has no rows of predictions.")
    return dict(list(table.groupby(text_column(table, "model"), sort=False)))


def probability_columns(table: pd.DataFrame) -> list[str]:
    """List the `p_CLASS` columns."""
    return [name for name in table.columns if name.startswith(_PROBABILITY_PREFIX)]


def finite_numbers(table: pd.DataFrame, name: str, origin: str) -> np.ndarray:
    """Return a column in which every row must have a number."""
    column = table[name]
    if not pd.api.types.is_numeric_dtype(column):
        column = number_column(table, name, origin)
    values = column.to_numpy(float, na_value=np.nan)
    is_missing = ~np.isfinite(values)
    if is_missing.any():
        raise DataError(
            f"{origin} has {is_missing.sum()} empty, NaN or infinite value(s) under '{name}'. Every row "
            "needs a number. If a run has diverged, leave out all rows of its seed."
        )
    return values


def match_names(given: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """Map each given name to the known one that it spells, as 1.0 or 01 may spell 1. Others are left out."""
    matches = {}
    for name in given:
        similar = [name] if name in known else [other for other in known if _plain(other) == _plain(name)]
        if len(similar) == 1:
            matches[name] = similar[0]
    return matches


def _plain(name: str) -> str:
    return re.sub(r"^([+-]?)0*(\d+)([.,]0+)?$", r"\1\2", name.strip().casefold())


def _class_indices(given: Sequence[str], classes: Sequence[str], where: str, notes: list[str]) -> list[int]:
    """Return the index of the class that each of some distinct names stands for."""
    by_name = match_names(given, classes)
    by_index = match_names(given, [str(k) for k in range(len(classes))])
    if len(by_name) == len(given):
        return [classes.index(by_name[name]) for name in given]
    indices_spell_classes = match_names([str(k) for k in range(len(classes))], classes)
    if len(by_index) == len(given) and not indices_spell_classes:
        meanings = ", ".join(f"{k} is {name}" for k, name in enumerate(classes))
        notes.append(f"The numbers in {where} are read as class indices: {meanings}.")
        return [int(by_index[name]) for name in given]
    unknown = listed([name or "an empty cell" for name in given if name not in by_name], _MAX_NAMED)
    are_indices = len(by_index) == len(given)
    hint = "These numbers are names, so use them and not indices" if are_indices else "Use these names"
    raise DataError(f"Unknown class in {where}: {unknown}. The classes are {', '.join(classes)}. {hint}.")


def read_classes(table: pd.DataFrame, origin: str, classes: Sequence[str], notes: list[str]) -> np.ndarray:
    """Return the `prediction` column as (row, class) zeros and ones."""
    codes, given = pd.factorize(text_column(table, "prediction"))
    where = f"the column 'prediction' of {origin}"
    indices = _class_indices(list(given), classes, where, notes)
    as_indices = match_names(list(given), [str(k) for k in range(len(classes))])
    if len(as_indices) == len(given) and [int(as_indices[name]) for name in given] != indices:
        notes.append(f"The numbers in {where} are read as class names, and not as class indices.")
    return np.eye(len(classes))[np.array(indices)[codes]]


def read_probabilities(
    table: pd.DataFrame, origin: str, classes: Sequence[str], notes: list[str]
) -> np.ndarray:
    """Return the `p_CLASS` columns as (row, class) probabilities, in the order of `classes`."""
    columns = probability_columns(table)
    given = [name.removeprefix(_PROBABILITY_PREFIX) for name in columns]
    indices = _class_indices(given, classes, f"the p_CLASS columns of {origin}", notes)
    if sorted(indices) != list(range(len(classes))):
        needed = ", ".join(_PROBABILITY_PREFIX + name for name in classes)
        raise DataError(f"{origin} has {', '.join(columns)}, and needs one column for each class: {needed}.")
    values = np.column_stack([finite_numbers(table, columns[k], origin) for k in np.argsort(indices)])
    if values.min() >= 0 and np.allclose(values.sum(axis=1), 100, atol=len(classes) / 2):
        notes.append(f"The probabilities of {origin} are read as percent.")
        values = values / 100
    return _checked_probabilities(values, origin, notes)


def _checked_probabilities(values: np.ndarray, origin: str, notes: list[str]) -> np.ndarray:
    """Refuse what are no probabilities, and let rounded ones add up to 1 again."""
    coarse = [n for n in range(1, _MAX_COARSE_DECIMALS + 1) if np.allclose(values, values.round(n), 0, 1e-7)]
    rounding = values.shape[1] * 0.5 * 10.0 ** -coarse[0] if coarse else 0.0
    sums = values.sum(axis=1)
    if values.min() < -_EXACT_SUM_TOLERANCE or values.max() > 1 + _SUM_TOLERANCE:
        raise DataError(
            f"The p_CLASS columns of {origin} run from {values.min():.3g} to {values.max():.3g}, so are not "
            "probabilities. For logits or log-probabilities, apply a softmax first."
        )
    is_wrong = (abs(sums - 1) > max(rounding, _SUM_TOLERANCE) + _EXACT_SUM_TOLERANCE) | (sums == 0)
    if is_wrong.any():
        raise DataError(
            f"The p_CLASS columns of {origin} add up to {sums[is_wrong][0]:.3g} in a row, and not to 1. "
            "Apply a softmax over the classes to the logits."
        )
    if np.isin(values, (0, 1)).all():
        notes.append(f"Every probability of {origin} is 0 or 1, so its ROC AUC and log loss mean little.")
    elif coarse:
        n_ties = np.count_nonzero((values == values.max(axis=1, keepdims=True)).sum(axis=1) > 1)
        ties = f" In {n_ties} row(s) classes tie, and the first counts as predicted." if n_ties else ""
        notes.append(
            f"The probabilities of {origin} have only {coarse[0]} decimal(s), which affects scores such as "
            f"ROC AUC and log loss.{ties}"
        )
    is_inexact = abs(sums - 1) > _EXACT_SUM_TOLERANCE
    return np.where(is_inexact[:, None], values / sums[:, None], values).clip(0, None)
