"""The table of everything in a report that differs between classification and regression."""

import dataclasses
from collections.abc import Callable, Sequence

import pandas as pd

from jeeg.report import classification, regression, terminal
from jeeg.report.aggregated_scores import aggregated_scores_text
from jeeg.report.page import Finding, Section
from jeeg.stats.chance import chance_text
from jeeg.stats.model_scores import ModelScores
from jeeg.targets import Classification, Regression, Target


@dataclasses.dataclass(frozen=True)
class TargetReport:
    """How the results of one type of target are reported.

    Attributes:
        headline_metric: Chooses the metric that the report of one model leads with.
        headline: States one model's score in that metric.
        prediction_sections: Builds the sections on some models' test predictions.
        terminal_summary: Tabulates one model's scores for the terminal.
        methods_phrase: Completes "We analysed 96 trials of 2 subjects ...", from the stored `classes`.
        outputs_noun: What the stored `classes` are called.
        contrasted_groups: The groups of trials between which `explain.separability` measures differences.
        has_classes: Whether there are accuracies to tabulate, and class logits to interpret.
    """

    headline_metric: Callable[[ModelScores], str]
    headline: Callable[[ModelScores, str], Finding]
    prediction_sections: Callable[[Sequence[ModelScores]], list[Section]]
    terminal_summary: Callable[[ModelScores], str]
    methods_phrase: Callable[[Sequence[str]], str]
    outputs_noun: str
    contrasted_groups: str
    has_classes: bool


TARGET_REPORTS: dict[type[Target], TargetReport] = {
    Classification: TargetReport(
        headline_metric=classification.headline_metric,
        headline=classification.headline,
        prediction_sections=classification.prediction_sections,
        terminal_summary=terminal.classification_summary,
        methods_phrase=lambda classes: f"in {len(classes)} classes",
        outputs_noun="classes",
        contrasted_groups="classes",
        has_classes=True,
    ),
    Regression: TargetReport(
        headline_metric=lambda model: "r2",
        headline=regression.headline,
        prediction_sections=regression.prediction_sections,
        terminal_summary=terminal.regression_summary,
        methods_phrase=lambda names: f"with the regression target {names[0]}",
        outputs_noun="target",
        contrasted_groups="trials with a low and a high target",
        has_classes=False,
    ),
}


def target_report(target: Target) -> TargetReport:
    """Look up how results for a target are reported."""
    return TARGET_REPORTS[type(target)]


def run_summary(model: ModelScores, results: pd.DataFrame) -> str:
    """Return the summary that `jeeg train` prints.

    Args:
        model: The scores, predictions and config of a finished work folder.
        results: Rows of its results.csv. Their seeds are tabulated.
    """
    target = model.target_type
    is_tabulated = model.results.seed.isin(results.seed.astype(str))
    tabulated = dataclasses.replace(model, results=model.results[is_tabulated])
    parts = [
        target_report(target).terminal_summary(tabulated),
        chance_text(model, target.default_metric),
        aggregated_scores_text(model),
        *model.findings,
    ]
    return "\n".join(part for part in parts if part)
