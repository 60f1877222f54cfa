"""Bring a table of scores, as a spreadsheet or another tool saved it, into the form of results.csv."""

import codecs
import csv
import io
import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd

from jeeg.errors import DataError
from jeeg.files import unguard
from jeeg.stats.metrics import METRICS, NUMBER_METRICS, bounds
from jeeg.stats.model_scores import KEYS

log = logging.getLogger("jeeg")

_TEXT = ("model", "dataset", *KEYS, "protocol", "status", "note", "data_fingerprint", "split_fingerprint")
_COUNTS = ("n_test", "n_train")
_ALIASES = {"pipeline": "model", "participant": "subject", "acc": "accuracy", "auc": "roc_auc"}
_HEADINGS = {*METRICS, *KEYS, *_ALIASES, "model", "score"}
_MISSING = ("", "nan", "na", "n/a", "#n/a", "none", "null", "-")
_SUMMARIES = ("mean", "average", "avg", "median", "total", "std", "sd")


def read_table(path: Path) -> pd.DataFrame:
    """Read a CSV file as text, whatever its encoding and separator, from its header line on."""
    lines = io.StringIO(_decode(path), newline="").readlines()
    try:
        start, separator = _find_header(lines, path)
        reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
        header, rows = next(reader), []
        for row in reader:
            if not "".join(row).strip() or (len(row) == 1 < len(header) and row[0].startswith("#")):
                continue
            if "".join(row[len(header) :]).strip() or len(row) < _last_score(header):
                raise DataError(
                    f"Line {start + reader.line_num} of {path} has {len(row)} values under {len(header)} "
                    "headings. Mend or remove that line."
                )
            rows.append([unguard(cell) for cell in (row + [""] * len(header))[: len(header)]])
    except csv.Error as error:
        raise DataError(f"{path} cannot be read as CSV: {error}.") from None
    return pd.DataFrame(rows, columns=header, dtype=object)


def _decode(path: Path) -> str:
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


def _find_header(lines: list[str], path: Path) -> tuple[int, str]:
    """Return the line and separator that give the most known headings; titles may stand above it."""
    found = {
        (i, separator): len(_HEADINGS & set(map(_heading, next(csv.reader([line], delimiter=separator), []))))
        for i, line in enumerate(lines[:50])
        for separator in ",;\t|"
    }
    if not any(found.values()):
        raise DataError(f"{path} has no header line with columns such as model, seed, subject and accuracy.")
    return max(found, key=found.__getitem__)


def _last_score(header: list[str]) -> int:
    """Empty cells at the end of a line may be left off, but a line that lacks its scores was cut short."""
    return max((i + 1 for i, name in enumerate(header) if _heading(name) in (*METRICS, "score")), default=0)


def _heading(name: object) -> str:
    return re.sub(r"[\W_]+", "_", str(name).lower()).strip("_")


def tidy(table: pd.DataFrame, origin: str, metric: str | None = None) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Return the table with text keys and fractional scores, and notes on what was assumed.

    Args:
        table: Rows of scores. Columns that results.csv does not have are dropped.
        origin: The table's name, for messages.
        metric: A column that must be there. MOABB's `score` can stand for it.
    """
    notes: list[str] = []
    table = _with_headings(table, origin, metric, notes)
    table = _without_summaries(table, origin, notes)
    rows = pd.DataFrame({name: _text(table, name) for name in _TEXT})
    for name in (*METRICS, *_COUNTS):
        if name in table:
            rows[name] = _numbers(table[name], name, origin, rows.model, notes)
    for name in ("simulated", "aligned"):
        rows[name] = _text(table, name).str.lower().isin(["true", "1", "yes"])
    rows["status"] = rows.status.str.lower()
    rows = _one_row_each(rows, _text(table, "session"), origin, notes)
    if rows.empty:
        raise DataError(f"{origin} has no rows of scores.")
    return rows.reset_index(drop=True), tuple(notes)


def _with_headings(table: pd.DataFrame, origin: str, metric: str | None, notes: list[str]) -> pd.DataFrame:
    given = ", ".join(map(str, table.columns))
    table = table.reset_index(drop=not any(table.index.names)).rename(columns=_heading)
    table = table.rename(columns={old: new for old, new in _ALIASES.items() if new not in table})
    if twice := sorted(set(table.columns[table.columns.duplicated()]) & {*_TEXT, *_HEADINGS, *_COUNTS}):
        raise DataError(f"{origin} has two columns named '{twice[0]}'. Remove one.")
    if metric is None or metric in table:
        return table
    if "score" not in table:
        raise DataError(f"{origin} has no '{metric}' column, only: {given}. Choose another with --metric.")
    notes.append(f"The 'score' column of {origin} is taken for {metric}; --metric names it otherwise.")
    return table.rename(columns={"score": metric})


def _without_summaries(table: pd.DataFrame, origin: str, notes: list[str]) -> pd.DataFrame:
    """Drop rows of means, totals or units. A model may be named 'average', but then it has several rows."""
    names = pd.DataFrame({name: _text(table, name).str.lower() for name in ("model", *KEYS)})
    extra = names[list(KEYS)].isin(_SUMMARIES).any(axis=1)
    extra |= names.model.isin(_SUMMARIES) & ~names.model.duplicated(keep=False)
    extra |= names.isin(["", "-"]).all(axis=1) & ~names.isin(["", "-"]).all(axis=None)
    if extra.any():
        notes.append(f"Left out of {origin}: {extra.sum()} row(s) of means, totals or units.")
    return table[~extra]


def _text(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table:
        return pd.Series("", index=table.index, dtype=str)
    text = table[name].astype(object).fillna("").astype(str).str.strip().str.normalize("NFC")
    return text.str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True) if name in KEYS else text


def _numbers(column: pd.Series, name: str, origin: str, models: pd.Series, notes: list[str]) -> pd.Series:
    text = _text(column.to_frame(name), name).str.normalize("NFKC").str.replace("\N{MINUS SIGN}", "-")
    plain = text.str.replace(r"[\s,.']" if name in _COUNTS else r"[\s%]", "", regex=True)
    if name in _COUNTS:  # 1,152 and 1152.0 are one count
        plain = plain.where(~text.str.fullmatch(r"\d+[.,]0"), plain.str[:-1])
    values = plain.str.replace(",", ".").map(_float).astype(float)
    if (bad := ~np.isfinite(values) & ~text.str.lower().isin(_MISSING)).any():
        raise DataError(f"{origin} has '{text[bad].iloc[0]}' under '{name}', where a number should be.")
    if name in _COUNTS:
        return values
    if name == "mae":  # in the target's unit
        return values
    marked = text.str.endswith("%")
    # A score of 1.02 is a mistake and not 1%, so a model's typical score decides.
    percent = ~marked & (values.abs().groupby(models).transform("median") > 1) & (name not in NUMBER_METRICS)
    if percent.any():
        notes.append(f"The {name} of {origin} is read as percent.")
    values = values.where(~(marked | percent), values / 100)
    if (bad := (values > 1 + 1e-9) | (values < bounds(name)[0] - 1e-9)).any():
        raise DataError(f"{origin} has {text[bad].iloc[0]} under '{name}'. Give every score as a fraction.")
    return values


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _one_row_each(rows: pd.DataFrame, sessions: pd.Series, origin: str, notes: list[str]) -> pd.DataFrame:
    keys = ["model", "dataset", *KEYS]
    if (twice := rows[keys].assign(session=sessions).duplicated()).any():
        which = ", ".join(f"{key} {value}" for key, value in rows[twice].iloc[0][keys].items() if value)
        raise DataError(
            f"{origin} has several rows for {which or 'one model'}. Remove the repeats, or tell them apart "
            "with a seed, fold, subject or session column."
        )
    if not rows.duplicated(keys).any():
        return rows
    notes.append(f"The sessions of each subject in {origin} are averaged.")
    how = dict.fromkeys(METRICS, "mean") | dict.fromkeys(_COUNTS, "sum")
    return rows.groupby(keys, as_index=False, sort=False).agg(
        {name: how.get(name, "first") for name in rows if name not in keys}
    )
