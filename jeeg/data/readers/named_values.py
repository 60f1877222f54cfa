"""Attach the variable or metadata column that `data.target` or `data.label_from` names to its recording."""

import numpy as np

from jeeg.data.event_table import EventTable
from jeeg.data.recording import Recording
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.trials import as_text


def attach_if_named(recording: Recording, name: str, values: np.ndarray, settings: DataSettings) -> None:
    """Make `values` the recording's labels or target, if `data.label_from` or `data.target` is `name`.

    Args:
        recording: Changed in place.
        name: The name of the variable or column.
        values: One value, one for each event or trial, or one for each sample.
        settings: The `data.*` keys.
    """
    wanted = [(key or "").casefold() for key in (settings.target, settings.label_from)]
    if name.casefold() not in wanted:
        return
    n_events = len(recording.events)
    n_samples = recording.signals.shape[-1]
    if recording.continuous:
        is_per_sample = values.size == n_samples
        windows_slide = bool(settings.windows and not settings.window)
    else:
        is_per_sample = values.shape == (n_events, n_samples)
        windows_slide = False
    may_be_per_sample = bool(settings.target) or windows_slide
    if values.size not in (1, n_events) and not (is_per_sample and may_be_per_sample):
        unit = "trial" if settings.label_from else "trial or sample"
        raise DataError(
            f"'{name}' in {recording.origin} has the shape {values.shape}. It must hold one value, or one "
            f"for each {unit}."
        )
    if settings.label_from:
        recording.label = _as_labels(values)
        return
    try:
        numbers = values.astype(float)
    except (TypeError, ValueError):
        raise DataError(
            f"'{name}' in {recording.origin} holds text, and data.target needs numbers. For classes, set "
            f"data.label_from={name} instead."
        ) from None
    if is_per_sample:
        recording.target_signal = numbers.ravel() if recording.continuous else numbers
    else:
        recording.target = numbers.ravel()


def attach_fields(recording: Recording, table: EventTable, settings: DataSettings) -> None:
    """Do as `attach_if_named` for the fields of a table that has a row for each epoch."""
    name = settings.target or settings.label_from or ""
    cells = table.field(name)
    if cells is not None:
        attach_if_named(
            recording, name, np.where(cells == "", "nan", cells) if settings.target else cells, settings
        )


def _as_labels(values: np.ndarray) -> np.ndarray:
    """Return the values as text, with '' for a missing one."""
    cells = values.ravel().tolist()
    # NaN and NaT are the values that do not equal themselves.
    labels = {cell: as_text(cell)[0] for cell in set(cells) if cell is not None and cell == cell}
    return np.array([labels.get(cell, "") for cell in cells], str)
