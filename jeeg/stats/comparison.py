"""Test pairs of models over each unit, correct for their number, and judge each pair."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jeeg.errors import ConfigError, suggest
from jeeg.schema import check
from jeeg.stats import verdict
from jeeg.stats.chance import against_chance
from jeeg.stats.metrics import METRICS, label
from jeeg.stats.model_scores import Entry
from jeeg.stats.overall import ChanceTest
from jeeg.stats.overall_row import overall_row
from jeeg.stats.paired_tests import TOLERANCE, PairedTest, holm, paired_test
from jeeg.stats.pairing import Paired, pair
from jeeg.trials import listed

DEFAULT_MARGIN = 0.02

COLUMNS = (
    *("a", "b", "unit", "n", "mean_difference", "ci_low", "ci_high", "t", "p", "p_holm", "effect_size"),
    *("p_wilcoxon", "p_sign_flip", "p_sign_flip_greater", "p_non_inferior", "p_non_inferior_holm"),
    *("p_equivalent", "p_equivalent_holm", "n_needed", "metric", "margin", "question", "verdict", "note"),
    *("simulated", "sentence", "standard_error", "n_seeds", "n_subjects", "above_chance", "p_chance_a"),
    *("p_chance_b", "share_seeds", "share_trials", "share_subjects", "seeds_needed", "trials_needed"),
    "subjects_needed",
)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Some models, and the tests between them.

    Attributes:
        pairs: The matched scores of each (a, b).
        table: comparison.csv, a row for each pair and unit.
        chance: Each model's test against chance, where it has predictions.
    """

    entries: tuple[Entry, ...]
    metric: str
    margin: float
    pairs: dict[tuple[str, str], Paired]
    table: pd.DataFrame
    chance: dict[str, ChanceTest | None]

    @property
    def notes(self) -> list[str]:
        """What the reader of the verdicts should know."""
        read = [note for entry in self.entries for note in entry.notes]
        if guessing := [name for name, test in self.chance.items() if test and not test.passed]:
            read.append(f"Not clearly above chance in {label(self.metric)}: {listed(guessing, 4)}.")
        return list(dict.fromkeys(read + [note for paired in self.pairs.values() for note in paired.notes]))


def check_question(metric: str, margin: float) -> None:
    """Refuse an unknown metric, or a margin that is not a fraction."""
    if metric not in METRICS:
        raise ConfigError(f"Unknown metric '{metric}'. {suggest(metric, METRICS)}")
    if metric == "mae":
        check(margin > 0, "The margin", margin, "above 0, in the target's unit")
    else:
        check(0 < margin < 1, "The margin", margin, "a fraction between 0 and 1 (0.02 is 2 points)")


def compare_entries(
    entries: Sequence[Entry], metric: str, margin: float, pairs: Sequence[tuple[Entry, Entry]] | None = None
) -> Comparison:
    """Test every pair of entries, or only `pairs`, whose test trials the caller knows to be the same."""
    chosen = list(itertools.combinations(entries, 2)) if pairs is None else pairs
    matched = {(a.name, b.name): pair(a, b, metric, check=pairs is None) for a, b in chosen}
    chance = {entry.name: against_chance(entry, metric) for entry in entries}
    rows = [
        {"above_chance": None, "a": a.name, "b": b.name, "simulated": a.simulated or b.simulated, **row}
        for a, b in chosen
        for row in (
            *_tests(matched[a.name, b.name], margin),
            overall_row(a, b, matched[a.name, b.name], metric, margin, chance),
        )
    ]
    table = pd.DataFrame(rows, columns=list(COLUMNS)).assign(metric=metric, margin=margin)
    if metric == "mae":  # that test takes a higher score to be better
        table["p_non_inferior"] = np.nan
    if rows:
        for p in ("p", "p_non_inferior", "p_equivalent"):
            table[f"{p}_holm"] = table.groupby("unit")[p].transform(holm)
        table["verdict"] = [verdict.judge(row) for row in table.itertuples()]
        leaks = {entry.name: entry.findings for entry in entries}
        said = {
            (a, b): " ".join([verdict.sentence(tests), *dict.fromkeys(leaks[a] + leaks[b])])
            for (a, b), tests in table.groupby(["a", "b"])
        }
        table["sentence"] = [said[names] for names in zip(table.a, table.b, strict=True)]
    return Comparison(tuple(entries), metric, margin, matched, table, chance)


def _tests(paired: Paired, margin: float) -> list[dict[str, Any]]:
    seeds, subjects = paired.by("seed"), paired.by("subject")
    tests = {
        ("seed", verdict.THIS_DATA): _over_seeds(seeds, margin),
        ("subject", verdict.OTHER_PEOPLE): paired_test(subjects.a - subjects.b, margin),
    }
    if len(paired.rows) and (resampled := paired.resamplings()):
        scores, overlap, held_out = resampled
        question = verdict.OTHER_PEOPLE if held_out else verdict.NEW_TRIALS
        tests["fold", question] = paired_test(scores.a - scores.b, margin, overlap)
    return [
        {"unit": unit, "question": question, **dataclasses.asdict(test)}
        for (unit, question), test in tests.items()
    ]


def _over_seeds(scores: pd.DataFrame, margin: float) -> PairedTest:
    test = paired_test(scores.a - scores.b, margin)
    if test.n > 1 and test.mean_difference and (np.ptp(scores.to_numpy(), axis=0) < TOLERANCE).all():
        # Copies of one result are no evidence, however many there are.
        return PairedTest(
            test.n, test.mean_difference, note="no test is possible: every seed scores the same"
        )
    return test
