"""A variable or a column of a file that `data.target` or `data.label_from` names."""

import numpy as np

from jeeg.data.recording import Recording
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.trials import as_text


def take_values(recording: Recording, name: str, values: np.ndarray, settings: DataSettings) -> None:
    """Keep a file's variable or column if `data.target` or `data.label_from` names it."""
    if name.casefold() not in (
        (settings.target or "").casefold(),
        (settings.label_from or "").casefold(),
    ):
        return
    count, samples = len(recording.events), recording.signals.shape[-1]
    traced = values.size == samples if recording.continuous else values.shape == (count, samples)
    slides = recording.continuous and settings.windows and not settings.window
    if values.size not in (1, count) and not (traced and (settings.target or slides)):
        each = "trial" if settings.label_from else "trial or sample"
        raise DataError(
            f"'{name}' in {recording.origin} has the shape {values.shape}. It must hold one value, or one "
            f"for each {each}."
        )
    if settings.label_from:
        cells = values.ravel().tolist()
        names = {v: as_text(v)[0] for v in set(cells) if v is not None and v == v}  # NaN is no label
        recording.label = np.array([names.get(cell, "") for cell in cells], str)
        return
    try:
        numbers = values.astype(float)
    except (TypeError, ValueError):
        raise DataError(
            f"'{name}' in {recording.origin} holds text, and data.target needs numbers. For classes, set "
            f"data.label_from={name} instead."
        ) from None
    if traced:
        recording.trace = numbers.ravel() if recording.continuous else numbers
    else:
        recording.target = numbers.ravel()
