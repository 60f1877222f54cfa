"""What `jeeg explain` finds. It is apart from the code that measures it, which `report/` may not import."""

import dataclasses

import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False)
class Importance:
    """What drives the score of a work folder, as `jeeg.explain_model` returns it.

    Attributes:
        table: importance.csv: a row for each band, channel and time span, with its `drop`.
        patterns: patterns.csv, which is empty unless the model has CSP, xDAWN or a linear pipeline.
        metric: The name of the score.
        score: The score without any alteration, on the runs and trials that were used.
        chance: Its chance level, if that is known.
        method: `permute` or `remove`.
        notes: What was used and what was left out, a sentence each.
    """

    table: pd.DataFrame
    patterns: pd.DataFrame
    metric: str
    score: float
    chance: float | None
    method: str
    notes: tuple[str, ...]
