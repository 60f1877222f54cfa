"""The table that `jeeg predict` writes."""

from typing import Any

import numpy as np
import pandas as pd

from jeeg.data.dataset import Shape
from jeeg.errors import ConfigError
from jeeg.trials import Trials


def output_columns(shape: Shape, outputs: np.ndarray) -> dict[str, np.ndarray]:
    """Name (trial, class) probabilities with the most probable class, or a predicted number."""
    if shape.has_target:
        return {"prediction": outputs[:, 0]}
    each = {f"p_{name}": outputs[:, k] for k, name in enumerate(shape.classes)}
    return {"label": np.array(shape.classes)[outputs.argmax(1)], **each}


def prediction_table(
    shape: Shape, trials: Trials, outputs: np.ndarray, folds: np.ndarray, learnt: np.ndarray, whole: bool
) -> pd.DataFrame:
    """Return a row for each trial or window, or with `whole` for all windows of a trial or recording."""
    truth = {"true_value": trials.target} if shape.has_target else {"true_label": trials.labels}
    about = pd.DataFrame(
        truth | {"subject": trials.subject, "session": trials.session, "fold": folds, "in_training": learnt}
    )
    if trials.are_windows:
        end = trials.onset + shape.n_samples / shape.sfreq
        about = about.assign(recording=trials.recording, start=trials.onset, end=end, whole=trials.whole)
    if whole:
        if not trials.are_windows:
            raise ConfigError("There are no windows to join into wholes. Give a stride, or leave that out.")
        how: dict[str, Any] = dict.fromkeys(about, "first") | {
            "in_training": "any",
            "start": "min",
            "end": "max",
        }
        how |= {"true_value": "mean"} if shape.has_target else {"true_label": _the_one}
        outputs = pd.DataFrame(outputs).groupby(trials.whole).mean().to_numpy()
        about = about.groupby(trials.whole).agg(how).reset_index(drop=True)
    predicted = pd.DataFrame({"trial": np.arange(len(outputs)), **output_columns(shape, outputs)})
    return pd.concat([predicted, about], axis=1)


def _the_one(labels: pd.Series) -> str:
    return labels.iloc[0] if labels.nunique() == 1 else ""
