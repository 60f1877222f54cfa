"""Compare models in pairs: run every test, correct for the number of pairs, and reach the verdicts."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jeeg.schema import check
from jeeg.stats import verdict
from jeeg.stats.chance import ChanceTest, model_chance_test
from jeeg.stats.levels import ScoringLevel
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.overall import TOO_FEW_UNITS
from jeeg.stats.overall_row import PairResult, compare_overall, overall_row
from jeeg.stats.paired_tests import TOLERANCE, PairedTest, holm, paired_test
from jeeg.stats.pairing import PairedScores, pair_scores
from jeeg.trials import listed

DEFAULT_MARGIN = 0.02
_MAX_NAMES_IN_NOTE = 4

# The columns of comparison.csv, which docs/statistics.md describes.
COLUMNS = [
    "a", "b", "unit", "n", "mean_difference", "ci_low", "ci_high", "t", "p", "p_holm", "effect_size",
    "p_wilcoxon", "p_sign_flip", "p_sign_flip_greater", "p_non_inferior", "p_non_inferior_holm",
    "p_equivalent", "p_equivalent_holm", "n_needed", "metric", "margin", "question", "verdict", "note",
    "simulated", "sentence",
    # Only in the `overall` row:
    "standard_error", "n_seeds", "n_subjects", "above_chance", "p_chance_a", "p_chance_b",
    "share_seeds", "share_trials", "share_subjects", "seeds_needed", "trials_needed", "subjects_needed",
    "level", "n_units", "holds_out_subjects",
]  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Some models, and the tests between them.

    Attributes:
        models: The scores of each model.
        metric: The name of the metric that was compared.
        margin: The largest difference that does not matter.
        pairs: The matched scores, by the names (a, b).
        table: comparison.csv, with a row for each pair and unit.
        chance_tests: Each model's test against chance, or None if it has no predictions.
    """

    models: tuple[ModelScores, ...]
    metric: str
    margin: float
    pairs: dict[tuple[str, str], PairedScores]
    table: pd.DataFrame
    chance_tests: dict[str, ChanceTest | None]

    @property
    def notes(self) -> list[str]:
        """Caveats on the verdicts: what was assumed or left out, and which models are at chance."""
        notes = [note for model in self.models for note in model.notes]
        at_chance = [name for name, test in self.chance_tests.items() if test is not None and not test.passed]
        if at_chance:
            label = get_metric(self.metric).label
            notes.append(f"Not clearly above chance in {label}: {listed(at_chance, _MAX_NAMES_IN_NOTE)}.")
        notes += [note for paired in self.pairs.values() for note in paired.notes]
        return list(dict.fromkeys(notes))


def check_metric_and_margin(metric: str, margin: float) -> None:
    """Raise a `ConfigError` for an unknown metric, or for a margin that does not suit it."""
    if get_metric(metric).is_fraction:
        check(0 < margin < 1, "The margin", margin, "a fraction between 0 and 1 (0.02 is 2 points)")
    else:
        check(margin > 0, "The margin", margin, "above 0, in the unit of the score")


def compare_models(
    models: Sequence[ModelScores],
    metric: str,
    margin: float,
    pairs: Sequence[tuple[ModelScores, ModelScores]] | None = None,
) -> Comparison:
    """Test pairs of models over seeds, over subjects, over folds where that applies, and overall.

    Args:
        models: The models, with distinct names.
        metric: The name of the metric to compare.
        margin: The largest difference that does not matter.
        pairs: The pairs to test, which the caller knows to have the same test trials. By default every pair
            is tested, after a check of that.

    Returns:
        The tests and the verdicts.

    Raises:
        DataError: If that check finds two models that were scored on different data or splits.
    """
    must_check = pairs is None
    if pairs is None:
        pairs = list(itertools.combinations(models, 2))
    paired_scores = {(a.name, b.name): pair_scores(a, b, metric, check=must_check) for a, b in pairs}
    chance_tests = {model.name: model_chance_test(model, metric) for model in models}

    rows = []
    for a, b in pairs:
        paired = paired_scores[a.name, b.name]
        common = {"a": a.name, "b": b.name, "simulated": a.simulated or b.simulated, "above_chance": None}
        pair_chance_tests = chance_tests[a.name], chance_tests[b.name]
        overall = compare_overall(a, b, paired, metric, margin, pair_chance_tests)
        narrower = _single_unit_rows(
            paired, margin, overall, pooled=a.is_pooled(metric) or b.is_pooled(metric)
        )
        rows += [common | _no_stronger_than(overall, row, a.level) for row in narrower]
        rows.append(common | overall_row(a, b, overall, pair_chance_tests))

    table = pd.DataFrame(rows, columns=COLUMNS).assign(metric=metric, margin=margin)
    if not get_metric(metric).greater_is_better:
        table["p_non_inferior"] = np.nan  # that test takes a higher score to be better
    if rows:
        _add_verdicts(table, models)
    return Comparison(tuple(models), metric, margin, paired_scores, table, chance_tests)


def _no_stronger_than(overall: PairResult, row: dict[str, Any], level: ScoringLevel) -> dict[str, Any]:
    """Keep a narrower test from finding what the few independent units of the overall test cannot show."""
    if overall.test.note == TOO_FEW_UNITS:
        return row | {"p": np.nan, "p_non_inferior": np.nan, "p_equivalent": np.nan, "note": TOO_FEW_UNITS}
    if level != "person":
        return row
    return row | {
        "p_non_inferior": np.maximum(row["p_non_inferior"], overall.test.p_non_inferior),
        "p_equivalent": np.maximum(row["p_equivalent"], overall.test.p_equivalent),
    }


def _single_unit_rows(
    paired: PairedScores, margin: float, overall: PairResult, *, pooled: bool
) -> list[dict[str, Any]]:
    """Return the rows of the tests over seeds, over subjects and, for resampled splits, over folds."""

    def row(unit: str, question: str, test: PairedTest) -> dict[str, Any]:
        return {"unit": unit, "question": question, **dataclasses.asdict(test)}

    subjects = paired.by("subject")
    if pooled:
        # These are pseudo-values. Only their mean and variance have a meaning, and not their signs or ranks.
        over_subjects = paired_test(pd.DataFrame(overall.differences).mean().dropna(), margin)
        over_subjects = dataclasses.replace(
            over_subjects, p_wilcoxon=np.nan, p_sign_flip=np.nan, p_sign_flip_greater=np.nan
        )
    else:
        over_subjects = paired_test(subjects.a - subjects.b, margin)
    rows = [
        row("seed", verdict.THIS_DATA, _test_over_seeds(paired.by("seed"), margin)),
        row("subject", verdict.OTHER_PEOPLE, over_subjects),
    ]
    splits = paired.resamplings() if len(paired.rows) and not pooled else None
    if splits is not None:
        question = verdict.OTHER_PEOPLE if splits.holds_out_subjects else verdict.NEW_TRIALS
        test = paired_test(splits.scores.a - splits.scores.b, margin, splits.test_train_ratio)
        rows.append(row("fold", question, test))
    return rows


def _test_over_seeds(scores: pd.DataFrame, margin: float) -> PairedTest:
    test = paired_test(scores.a - scores.b, margin)
    if test.n < 2 or test.mean_difference == 0:
        return test
    seed_has_no_effect = (np.ptp(scores.to_numpy(), axis=0) < TOLERANCE).all()
    if seed_has_no_effect:  # copies of one result are no evidence, however many there are
        return PairedTest(
            test.n, test.mean_difference, note="no test is possible: every seed scores the same"
        )
    return test


def _add_verdicts(table: pd.DataFrame, models: Sequence[ModelScores]) -> None:
    """Fill in the p-values after Holm's correction within each unit, the verdicts and the sentences."""
    for column in ("p", "p_non_inferior", "p_equivalent"):
        table[f"{column}_holm"] = table.groupby("unit")[column].transform(holm)
    table["verdict"] = [verdict.decide(row) for row in table.itertuples()]

    findings = {model.name: model.findings for model in models}
    sentences = {}
    for (a, b), tests in table.groupby(["a", "b"]):
        distinct_findings = dict.fromkeys(findings[a] + findings[b])
        sentences[a, b] = " ".join([verdict.sentence(tests), *distinct_findings])
    table["sentence"] = [sentences[names] for names in zip(table.a, table.b, strict=True)]
