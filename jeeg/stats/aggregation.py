"""Scores of whole trials, stretches or recordings, from the mean of what was predicted for their windows."""

import numpy as np
import pandas as pd

from jeeg.stats.metrics import score
from jeeg.stats.regression import is_personal, score_numbers

EVERYONE = "all"


def score_wholes(scored: pd.DataFrame) -> pd.DataFrame:
    """Turn rows of probabilities.csv into rows like those of results.csv. Empty if a whole has no one label.

    Where the label belongs to the person, a subject has nothing to tell apart, so each seed has one row.
    """
    numeric = "prediction" in scored
    truth, columns = (
        ("target", ["prediction", "baseline"]) if numeric else ("label", list(scored.filter(regex="^p_")))
    )
    if "whole" not in scored or scored.groupby("whole")[truth].nunique().max() > 1:
        return pd.DataFrame()
    keys = ["seed", "fold", "subject"]
    if scored.groupby(["seed", "whole"]).fold.nunique().max() > 1:  # it was tested piece by piece
        scored = scored.assign(fold=EVERYONE)
    wholes = scored.groupby([*keys, "whole", truth], sort=False)[columns].mean().reset_index()
    y = wholes.target.to_numpy() if numeric else pd.Index(columns).get_indexer("p_" + wholes.label)
    one_each = wholes.groupby("subject")[truth].nunique()
    if is_personal(wholes.subject.to_numpy(), y) if numeric else len(one_each) > 1 == one_each.max():
        wholes = wholes.assign(fold=EVERYONE, subject=EVERYONE)
    rows = []
    for key, own in wholes.groupby(keys, sort=False):
        outputs = own[columns].to_numpy(float)
        scores = (score_numbers if numeric else score)(y[own.index], outputs)
        status = "ok" if np.isfinite(outputs).all() else "failed"
        rows.append({**dict(zip(keys, key, strict=True)), "n_test": len(own), **scores, "status": status})
    return pd.DataFrame(rows)
