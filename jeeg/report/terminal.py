"""The scores and tests that the commands print. Nothing here imports Matplotlib, which is slow to load."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jeeg.report import levels
from jeeg.report.score_tables import overall_metrics, positive_class_text, scores_table, subject_sd
from jeeg.report.tables import format_unscaled, tests_table
from jeeg.stats.formatting import format_count
from jeeg.stats.intervals import Interval, ensemble_scores, score_interval
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import drop_failed_seeds, failed_seeds

_MAX_PAIRS_WITH_TABLE = 6
_CAPTION_WIDTH = 100
_MISSING = "n/a"


def classification_summary(model: ModelScores) -> str:
    """Tabulate a work folder's classification scores beside chance and the ensemble of its seeds."""
    title = f"{model.manifest['config']['model']['name']} on {model.manifest['data']['name']}"
    lines = _header_lines(model, title) + _score_lines(model, chance_heading="chance")
    lines += model.manifest["method"].get("remarks", ())
    return "\n".join(lines + _caveat_lines(model))


def regression_summary(model: ModelScores) -> str:
    """Tabulate a work folder's regression scores beside those of predicting the training mean."""
    data = model.manifest["data"]
    lines = _header_lines(model, f"{model.name} on {data['name']}, predicting {data['classes'][0]}")
    lines += _score_lines(model, chance_heading="training mean")
    lines += model.manifest["method"].get("remarks", ())
    notes = dict.fromkeys(drop_failed_seeds(model.results).note)
    lines += [f"{note[0].upper()}{note[1:]}." for note in notes if note]
    return "\n".join(lines + _caveat_lines(model))


def _header_lines(model: ModelScores, title: str) -> list[str]:
    method = model.manifest["method"]
    return [
        f"\n{title}, {format_count(model.results.seed.nunique(), 'seed')}",
        f"Split: {method['split']}",
        *_design_lines([model]),
        f"Tested: {method['selection']}",
    ]


def _design_lines(models: Sequence[ModelScores]) -> list[str]:
    design = levels.design_text(models)
    return [f"Design: {design}"] if design else []


def _score_lines(model: ModelScores, chance_heading: str) -> list[str]:
    """Return a table with a row for each metric, and its caption."""
    intervals = {metric: score_interval(model, metric) for metric in overall_metrics(model)}
    ensemble = ensemble_scores(model)
    rows = {
        get_metric(metric).label: {
            "mean": format_unscaled(interval.mean, metric),
            "95% CI": _format_ci(interval, metric),
            "SD over subjects": format_unscaled(subject_sd(model, metric), metric),
            chance_heading: format_unscaled(model.chance(metric), metric),
            "ensemble": format_unscaled(ensemble.get(metric), metric),
        }
        for metric, interval in intervals.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    unused = [name for name in ("SD over subjects", "ensemble") if (table[name] == _MISSING).all()]
    table = table.drop(columns=unused)
    widths = {name: 2 + max(len(name), table[name].str.len().max()) for name in table}

    sentences = [levels.scoring_text([model])]
    sources = dict.fromkeys(interval.over for interval in intervals.values() if not np.isnan(interval.low))
    if sources:
        sentences.append(f"Each interval is the 95% CI over {', or over '.join(sources)}.")
    sentences.append(positive_class_text([model]))
    if ensemble:
        sentences.append("The ensemble averages the seeds' probabilities, as 'jeeg predict' does.")
    return [
        f"\nScores {levels.scope([model])}",
        table.to_string(col_space=widths),
        "",
        *filter(None, sentences),
    ]


def _format_ci(interval: Interval, metric: str) -> str:
    if np.isnan(interval.low):
        return _MISSING
    return f"{format_unscaled(interval.low, metric)} to {format_unscaled(interval.high, metric)}"


def scores_text(models: Sequence[ModelScores], metric: str) -> str:
    """Return the design and the main table of scores of several models, with its caption."""
    table = scores_table(models, metric)
    caption = textwrap.fill(table.caption, _CAPTION_WIDTH)
    return "\n\n".join([*_design_lines(models), table.cells.to_string(index=False), caption])


def _caveat_lines(model: ModelScores) -> list[str]:
    lines = []
    failed = failed_seeds(model.results)
    if failed:
        reason = model.results.note[model.results.status == "failed"].iloc[0]
        lines.append(f"FAILED, and left out of the means: seed {', '.join(failed)} ({reason}).")
    if model.manifest["data"]["simulated"]:
        lines.append("These data are simulated. For your own recordings, add --config.data.source=PATH.")
    if model.manifest["data"]["aligned"]:
        lines.append("Alignment used the test subjects' signals, without their labels.")
    return lines


def comparison_text(table: pd.DataFrame, *, simulated: bool) -> str:
    """Return the verdict on each pair in comparison.csv and, if the pairs are few, its table of tests."""
    paragraphs = []
    if simulated:
        paragraphs.append("These scores come from simulated data, and say nothing about real EEG.")
    pairs = table.groupby(["a", "b"], sort=False)
    for (a, b), tests in pairs:
        if pairs.ngroups <= _MAX_PAIRS_WITH_TABLE:
            transposed = tests_table(tests).drop(columns="Pair").set_index("Over").T
            paragraphs.append(f"\n{a} minus {b}\n{transposed.to_string()}")
        paragraphs.append(f"\n{tests.sentence.iloc[0]}")
    return "\n".join(paragraphs)
