"""Read a table of scores that a spreadsheet or another tool saved, and convert it to results.csv's layout.

jeeg's own rows are recognised by their fingerprints. Nothing is guessed about them: names are taken as they
are, and scores are neither rescaled nor checked against their bounds.
"""

import codecs
import contextlib
import csv
import io
import logging
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from jeeg.errors import DataError
from jeeg.files import unescape_formula
from jeeg.stats.metrics import CLASS_F1_PREFIX, METRICS, Metric
from jeeg.stats.model_scores import KEYS
from jeeg.stats.target_scoring import get_scoring

log = logging.getLogger("jeeg")

_FINGERPRINT_COLUMNS = ("data_fingerprint", "split_fingerprint")
_TEXT_COLUMNS = ("model", "dataset", *KEYS, "protocol", "status", "note", "level", *_FINGERPRINT_COLUMNS)
_NAME_COLUMNS = ("model", "dataset", "fold", "subject")
# Scores in jeeg's own tables besides `METRICS`. Each class has a column of F1 too.
_EXTRA_SCORES = ("trial_accuracy",)
_COUNT_COLUMNS = ("n_test", "n_train")
_BOOLEAN_COLUMNS = ("simulated", "aligned")
_COLUMN_ALIASES = {"pipeline": "model", "participant": "subject", "acc": "accuracy", "auc": "roc_auc"}
_MOABB_SCORE = "score"  # MOABB's name for the column of whichever metric it used

_MISSING_VALUES = ("", "nan", "na", "n/a", "#n/a", "none", "null", "-")
_SUMMARY_NAMES = ("mean", "average", "avg", "median", "total", "std", "sd")
_SEPARATORS = ",;\t|"
_MAX_HEADER_LINE = 50
_BOUNDS_TOLERANCE = 1e-9


def read_score_table(path: Path) -> pd.DataFrame:
    """Read a CSV file as text, whatever its encoding and separator.

    Titles above the header line, empty lines and comment lines are skipped.

    Raises:
        DataError: If there is no header line, or a line has too many or too few values.
    """
    lines = io.StringIO(_read_text(path), newline="").readlines()
    rows = []
    try:
        own_separator = _own_separator(lines)
        header_line, separator = (0, own_separator) if own_separator else _find_header(lines, path)
        reader = csv.reader(lines[header_line:], delimiter=separator, skipinitialspace=not own_separator)
        header = next(reader)
        n_columns, min_values = len(header), _min_values_per_line(header)
        for row in reader:
            is_comment = len(row) == 1 and n_columns > 1 and row[0].startswith("#")
            if is_comment or _is_blank(row):
                continue
            if len(row) < min_values or not _is_blank(row[n_columns:]):
                raise DataError(
                    f"Line {header_line + reader.line_num} of {path} has {len(row)} values under {n_columns} "
                    "headings. Correct or remove that line."
                )
            padding = [""] * (n_columns - len(row))
            rows.append([unescape_formula(cell) for cell in row[:n_columns]] + padding)
    except csv.Error as error:
        raise DataError(f"{path} cannot be read as CSV: {error}.") from None
    return pd.DataFrame(rows, columns=header, dtype=object)


def _read_text(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw:
        raise DataError(f"{path} is not a text file. Save the table as CSV (UTF-8).")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        log.warning("%s is not UTF-8, so it is read as Windows-1252. Its names may look wrong.", path)
        return raw.decode("cp1252", errors="replace")


def _is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def _own_separator(lines: list[str]) -> str | None:
    """Return the separator if the file starts with jeeg's own header, which a class name can split in two."""
    for separator in _SEPARATORS:
        with contextlib.suppress(csv.Error):  # a title with a quote that is never closed
            if _has_fingerprints(next(csv.reader(lines, delimiter=separator), [])):
                return separator
    return None


def _has_fingerprints(headings: Iterable[object]) -> bool:
    return set(_FINGERPRINT_COLUMNS).issubset(headings)


def _find_header(lines: list[str], path: Path) -> tuple[int, str]:
    """Return the first line number and separator that give the most known column names."""
    known_names = {*_header_names(), "trial", "prediction"}
    n_known = {}
    for line_number, line in enumerate(lines[:_MAX_HEADER_LINE]):
        for separator in _SEPARATORS:
            cells = next(csv.reader([line], delimiter=separator), [])
            n_known[line_number, separator] = len(known_names & {column_name(cell) for cell in cells})
    if not any(n_known.values()):
        raise DataError(f"{path} has no header line with columns such as model, seed, subject and accuracy.")
    return max(n_known, key=lambda candidate: n_known[candidate])


def _header_names() -> set[str]:
    """Return the column names by which a header line is recognised."""
    return {"model", *KEYS, *METRICS, _MOABB_SCORE, *_COLUMN_ALIASES}


def holds_predictions(table: pd.DataFrame) -> bool:
    """Tell whether a table has a row for each trial, and not for each test set."""
    names = {column_name(heading) for heading in (*table.index.names, *table.columns)}
    n_probabilities = sum(name.startswith("p_") for name in names)
    if "trial" in names and ("prediction" in names or n_probabilities > 1):
        return True
    has_scores = not names.isdisjoint({*METRICS, _MOABB_SCORE, "acc", "auc"})
    return not has_scores and ("trial" in names or "prediction" in names or n_probabilities > 1)


def _min_values_per_line(header: list[str]) -> int:
    """Count the columns up to the last score. Empty cells after it may be left off the end of a line."""
    score_columns = {*METRICS, _MOABB_SCORE}
    return max(
        (i + 1 for i, heading in enumerate(header) if column_name(heading) in score_columns), default=0
    )


def column_name(heading: object) -> str:
    """Turn a heading such as 'Balanced Accuracy (%)' into `balanced_accuracy`."""
    if heading in METRICS:  # a user's metric may have capitals
        return str(heading)
    return re.sub(r"[\W_]+", "_", str(heading).lower()).strip("_")


def normalise_scores(
    table: pd.DataFrame, origin: str, metric: str | None = None
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Convert a table of scores to the columns and the units of results.csv.

    Args:
        table: Rows of scores. Columns that results.csv does not have are dropped.
        origin: The table's name, for messages.
        metric: A column that must be there. MOABB's `score` can stand for it.

    Returns:
        The table, with text keys and with fractions in place of percent; and notes on what was assumed.

    Raises:
        DataError: If the metric is missing, a score is not a valid number, or rows repeat.
    """
    notes: list[str] = []
    table = _rename_columns(table, origin, metric, notes)
    table = _drop_summary_rows(table, origin, notes)

    rows = pd.DataFrame({name: text_column(table, name) for name in _TEXT_COLUMNS})
    is_own = _is_own_row(table)
    for name in _NAME_COLUMNS:
        # pandas may have read the names as numbers, and then their spelling is lost.
        if name in table and not pd.api.types.is_numeric_dtype(table[name]):
            rows[name] = rows[name].mask(is_own, _verbatim_column(table, name))
    rows["status"] = rows.status.str.lower()
    for name in METRICS:
        if name in table:
            rows[name] = _score_column(table, METRICS[name], rows.model, origin, notes)
    for name in _extra_scores(table):
        rows[name] = number_column(table, name, origin)
    for name in _COUNT_COLUMNS:
        if name in table:
            rows[name] = _count_column(table, name, origin)
    for name in _BOOLEAN_COLUMNS:
        rows[name] = text_column(table, name).str.lower().isin(["true", "1", "yes"])

    rows = _average_sessions(rows, text_column(table, "session"), origin, notes)
    if rows.empty:
        raise DataError(f"{origin} has no rows of scores.")
    return rows.reset_index(drop=True), tuple(notes)


def _rename_columns(table: pd.DataFrame, origin: str, metric: str | None, notes: list[str]) -> pd.DataFrame:
    original_headings = ", ".join(map(str, table.columns))
    has_named_index = any(table.index.names)
    table = table.reset_index(drop=not has_named_index)
    extra_scores = _extra_scores(table)
    table = table.rename(columns=lambda name: name if name in extra_scores else column_name(name))
    aliases = {alias: name for alias, name in _COLUMN_ALIASES.items() if alias not in METRICS}
    table = table.rename(columns={alias: name for alias, name in aliases.items() if name not in table})

    used_names = {*_header_names(), *_TEXT_COLUMNS, *_COUNT_COLUMNS, *extra_scores}
    repeated = used_names.intersection(table.columns[table.columns.duplicated()])
    if repeated:
        raise DataError(f"{origin} has two columns named '{min(repeated)}'. Remove one.")
    if metric is None or metric in table:
        return table
    if _MOABB_SCORE not in table:
        raise DataError(
            f"{origin} has no '{metric}' column, only: {original_headings}. Choose another with --metric."
        )
    notes.append(f"The 'score' column of {origin} is read as {metric}. If it is not, set --metric.")
    return table.rename(columns={_MOABB_SCORE: metric})


def _extra_scores(table: pd.DataFrame) -> list[str]:
    """List the columns of scores that one of jeeg's own tables has besides `METRICS`."""
    if not _has_fingerprints(table.columns):
        return []
    others = [name for name in table.columns if isinstance(name, str) and name not in METRICS]
    return [name for name in others if name in _EXTRA_SCORES or name.startswith(CLASS_F1_PREFIX)]


def _is_own_row(table: pd.DataFrame) -> pd.Series:
    """Tell which rows jeeg wrote. Rows that were added, such as means, have no fingerprints."""
    data, split = (text_column(table, name) for name in _FINGERPRINT_COLUMNS)
    return (data != "") & (split != "")


def _drop_summary_rows(table: pd.DataFrame, origin: str, notes: list[str]) -> pd.DataFrame:
    """Drop rows of means, totals or units."""
    keys = pd.DataFrame({name: text_column(table, name).str.lower() for name in ("model", *KEYS)})
    is_summary = keys[list(KEYS)].isin(_SUMMARY_NAMES).any(axis=1)
    # A model may really be named 'average', but then it has several rows.
    is_summary |= keys.model.isin(_SUMMARY_NAMES) & ~keys.model.duplicated(keep=False)
    has_no_keys = keys.isin(["", "-"]).all(axis=1)
    if not has_no_keys.all():
        is_summary |= has_no_keys
    is_summary &= ~_is_own_row(table)
    if is_summary.any():
        notes.append(f"Left out of {origin}: {is_summary.sum()} row(s) of means, totals or units.")
    return table[~is_summary]


def _verbatim_column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column as text, with '' where a value or the whole column is missing."""
    if name not in table:
        return pd.Series("", index=table.index, dtype=str)
    return table[name].astype(object).fillna("").astype(str)


def text_column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column as text, without the differences in spelling that other tools bring in."""
    text = _verbatim_column(table, name).str.strip().str.normalize("NFC")
    if name in KEYS:
        return text.str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)  # seed 3.0 is seed 3
    return text


def _count_column(table: pd.DataFrame, name: str, origin: str) -> pd.Series:
    """Parse counts of trials, which may be written as 1152, 1,152, 1'152 or 1152.0."""
    text = _numeric_text(table, name)
    digits = text.str.replace(r"^(\d+)[.,]0$", r"\1", regex=True).str.replace(r"[\s,.']", "", regex=True)
    return _parse_numbers(digits, text, name, origin)


def number_column(table: pd.DataFrame, name: str, origin: str) -> pd.Series:
    """Parse numbers, which may have decimal commas. A percent sign divides a number by 100."""
    text = _numeric_text(table, name)
    numbers = _parse_decimals(text, name, origin)
    return numbers.mask(text.str.endswith("%"), numbers / 100)


def _score_column(
    table: pd.DataFrame, metric: Metric, models: pd.Series, origin: str, notes: list[str]
) -> pd.Series:
    """Parse scores, which may have decimal commas or be in percent."""
    text = _numeric_text(table, metric.name)
    scores = _parse_decimals(text, metric.name, origin)
    if not metric.is_fraction:
        return scores

    low, high = metric.bounds
    is_percent = text.str.endswith("%")
    is_own = _is_own_row(table)
    if get_scoring(metric.target_type).may_be_percent:
        # A single score of 1.02 is a mistake and not 1%, so each model's median score decides.
        looks_like_percent = scores.abs().groupby(models).transform("median") > max(abs(low), high)
        looks_like_percent &= ~is_own
        if (looks_like_percent & ~is_percent).any():
            notes.append(f"The {metric.name} of {origin} is read as percent.")
        is_percent |= looks_like_percent
    scores = scores.where(~is_percent, scores / 100)

    out_of_bounds = (scores < low - _BOUNDS_TOLERANCE) | (scores > high + _BOUNDS_TOLERANCE)
    out_of_bounds &= ~is_own
    if out_of_bounds.any():
        value = text[out_of_bounds].iloc[0]
        raise DataError(f"{origin} has {value} under '{metric.name}'. Give every score as a fraction.")
    return scores


def _numeric_text(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column as text in which typographic digits, spaces and minus signs are plain ones."""
    return text_column(table, name).str.normalize("NFKC").str.replace("\N{MINUS SIGN}", "-")


def _parse_decimals(text: pd.Series, name: str, origin: str) -> pd.Series:
    cleaned = text.str.replace(r"[\s%]", "", regex=True).str.replace(",", ".")
    return _parse_numbers(cleaned, text, name, origin)


def _parse_numbers(cleaned: pd.Series, text: pd.Series, name: str, origin: str) -> pd.Series:
    """Convert `cleaned` to floats. It is an error if that fails where `text` is not a missing value."""
    values = cleaned.map(_float_or_nan).astype(float)
    is_invalid = ~np.isfinite(values) & ~text.str.lower().isin(_MISSING_VALUES)
    if is_invalid.any():
        raise DataError(
            f"{origin} has '{text[is_invalid].iloc[0]}' under '{name}', where a number should be."
        )
    return values


def _float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _average_sessions(rows: pd.DataFrame, sessions: pd.Series, origin: str, notes: list[str]) -> pd.DataFrame:
    """Merge rows that differ only in their session, and refuse rows that do not differ in any key."""
    keys = ["model", "dataset", *KEYS]
    is_repeat = rows[keys].assign(session=sessions).duplicated()
    if is_repeat.any():
        first_repeat = rows[is_repeat].iloc[0]
        which = ", ".join(f"{key} {first_repeat[key]}" for key in keys if first_repeat[key])
        raise DataError(
            f"{origin} has several rows for {which or 'one model'}. Remove the repeats, or tell them apart "
            "with a seed, fold, subject or session column."
        )
    if not rows.duplicated(keys).any():
        return rows
    notes.append(f"The sessions of each subject in {origin} are averaged.")
    aggregations = dict.fromkeys([*METRICS, *_extra_scores(rows)], "mean") | dict.fromkeys(
        _COUNT_COLUMNS, "sum"
    )
    return rows.groupby(keys, as_index=False, sort=False).agg(
        {name: aggregations.get(name, "first") for name in rows if name not in keys}
    )
