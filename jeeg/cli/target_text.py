"""The parts of `jeeg inspect`, `predict` and `export` that differ between classification and regression."""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

from jeeg.targets import Classification, Regression, Target
from jeeg.trials import Trials, natural_order

if TYPE_CHECKING:
    import pandas as pd


_MAX_NAMES_SHOWN = 40


class ClassificationText:
    """The commands' text about classes."""

    predicted = "classes"
    outputs = "probabilities"

    def target_row(self, trials: Trials) -> dict[str, list[str]]:
        """Return the title and the line with which `jeeg inspect` shows what is to be predicted."""
        return {"Classes": [counts_text(Counter(trials.labels.tolist()))]}

    def training_problem(self, trials: Trials) -> str:
        """Return why nothing could be learnt from these trials, or ''."""
        if len(trials.classes) < 2:
            return "There is only one class. data.events or data.marker may choose others."
        return ""

    def labelled_rows(self, table: "pd.DataFrame") -> "pd.DataFrame":
        """Return the rows of a prediction table whose true value is known."""
        return table[table.true_label != ""]

    def prediction_score(self, rows: "pd.DataFrame") -> tuple[str, str]:
        """Return the name and the value of the score that `jeeg predict` prints for labelled rows."""
        return "Accuracy", f"{(rows.label == rows.true_label).mean():.3f}"


class RegressionText:
    """The commands' text about a predicted number. It has the members of `ClassificationText`."""

    predicted = "target"
    outputs = "(trial, 1) predicted numbers"

    def target_row(self, trials: Trials) -> dict[str, list[str]]:
        return {"Target": [f"{trials.classes[0]}, {trials.target.min():g} to {trials.target.max():g}"]}

    def training_problem(self, trials: Trials) -> str:
        return ""

    def labelled_rows(self, table: "pd.DataFrame") -> "pd.DataFrame":
        return table[table.true_value.notna()]

    def prediction_score(self, rows: "pd.DataFrame") -> tuple[str, str]:
        return "Mean absolute error", f"{(rows.prediction - rows.true_value).abs().mean():.3g}"


_TEXTS: dict[type, ClassificationText | RegressionText] = {
    Classification: ClassificationText(),
    Regression: RegressionText(),
}


def text_for(target: Target) -> ClassificationText | RegressionText:
    """Return the classification or the regression variant, to match `target`."""
    return _TEXTS[type(target)]


def counts_text(counts: Mapping[str, int]) -> str:
    """List names with their counts, as in "left (72), right (71)"."""
    names = natural_order(counts)
    text = ", ".join(f"{name} ({counts[name]})" for name in names[:_MAX_NAMES_SHOWN])
    if len(names) > _MAX_NAMES_SHOWN:
        text += f" and {len(names) - _MAX_NAMES_SHOWN} more"
    return text
