"""Turn the tests of one pair of models into a verdict and a sentence.

With p-values that Holm's method has adjusted for the number of pairs, the verdict on a against b is:

    not enough evidence    if neither model is above chance
    better, or worse       else if the test for a difference has p < 0.05
    equivalent             else if the test for equivalence within the margin has p < 0.05
    not enough evidence    otherwise
"""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jeeg.stats.formatting import (
    format_count,
    format_difference,
    format_holm_p,
    format_interval,
    unit_suffix,
)
from jeeg.stats.metrics import get_metric
from jeeg.stats.overall import TOO_FEW_UNITS
from jeeg.stats.summary import ALPHA
from jeeg.stats.target_scoring import get_scoring

# The values of the `verdict` column.
BETTER = "better"
WORSE = "worse"
EQUIVALENT = "equivalent"
UNDECIDED = "not enough evidence"

# The values of the `question` column: what a test generalises to.
THIS_DATA = "on this data"
NEW_TRIALS = "for new trials"
OTHER_PEOPLE = "for other people"

# The `unit` of the test over seeds, test trials and subjects together.
OVERALL = "overall"

# A row of comparison.csv, as `DataFrame.itertuples` yields it.
Row: TypeAlias = Any


def decide(row: Row) -> str:
    """Return the verdict on a against b for one row of comparison.csv."""
    if row.above_chance is False:  # None means that it was not tested
        return UNDECIDED
    if row.p_holm < ALPHA:
        return BETTER if get_metric(row.metric).sign * row.mean_difference > 0 else WORSE
    if row.p_equivalent_holm < ALPHA:
        return EQUIVALENT
    return UNDECIDED


def get_overall_row(tests: pd.DataFrame) -> Row:
    """Return the `overall` row among one pair's rows of comparison.csv."""
    return next(tests[tests.unit == OVERALL].itertuples())


def sentence(tests: pd.DataFrame) -> str:
    """State one pair's overall verdict, what more data would decide it, and what the other tests add.

    Args:
        tests: The pair's rows of comparison.csv, with their verdicts.
    """
    rows = {row.unit: row for row in tests.itertuples()}
    overall, over_subjects, over_seeds = rows[OVERALL], rows["subject"], rows["seed"]
    metric = get_metric(overall.metric)
    if overall.note == TOO_FEW_UNITS:
        return (
            f"In {metric.label} there is no winner: the test trials form too few independent units "
            f"({overall.n_units:.0f}, or fewer in one class) to tell {overall.a} from {overall.b} "
            f"({_difference_and_sample_size(overall)})."
        )
    if overall.above_chance is False:
        beats_chance = get_scoring(metric.target_type).beats_chance
        return (
            f"In {metric.label} there is no winner: neither {overall.a} nor {overall.b} {beats_chance} "
            f"({_difference_and_sample_size(overall)})."
        )

    claim = _claim(overall, name_both=True)
    sentences = [f"In {metric.label} {population(overall)}, {claim} ({_evidence(overall)})."]
    if overall.verdict == UNDECIDED and not np.isnan(overall.p):
        sentences.append(_sample_size_advice(overall))
    if overall.question == NEW_TRIALS and _was_tested(over_subjects):
        claim = _claim(over_subjects, name_both=False)
        sentences.append(
            f"By the subjects' means alone, {_people(overall)}, {claim} ({_evidence(over_subjects)})."
        )
    if _was_tested(over_seeds):
        holds = "holds" if over_seeds.p_holm < ALPHA else "does not clearly hold"
        sentences.append(
            f"On these very test trials, the order {holds} from seed to seed ({format_holm_p(over_seeds)})."
        )
    return " ".join(sentences)


def _was_tested(row: Row) -> bool:
    return row.n > 1 and not np.isnan(row.p)


def population(overall: Row) -> str:
    """Say what the overall verdict generalises to, as in 'for new trials of these 3 subjects'."""
    if overall.question == NEW_TRIALS and overall.n_subjects == 1:
        return f"{NEW_TRIALS} of this subject"
    if overall.question == NEW_TRIALS and overall.n_subjects > 1:
        return f"{NEW_TRIALS} of these {overall.n_subjects:.0f} subjects"
    return _people(overall) if overall.question == OTHER_PEOPLE else str(overall.question)


def _people(overall: Row) -> str:
    """Tell transfer to unseen people from a claim about people who each give training trials."""
    if overall.holds_out_subjects is True:
        return "for people that the models were not trained on"
    return "for more subjects who are trained and tested like these"


def _claim(row: Row, *, name_both: bool) -> str:
    """Put a row's verdict into words, as in 'a is better than b, though by less than 2 points'."""
    metric = get_metric(row.metric)
    is_one_point = row.margin == 0.01
    unit_name = unit_suffix(row.metric, " point" if is_one_point else " points")
    margin = f"{metric.display_scale * row.margin:g}{unit_name}"

    if row.verdict == EQUIVALENT:
        models = f"{row.a} and {row.b}" if name_both else "they"
        return f"{models} are equivalent within {margin}"

    if row.verdict == UNDECIDED:
        claim = "there is not enough evidence"
        if name_both:
            claim += f" to tell {row.a} from {row.b}"
        if metric.greater_is_better and row.p_non_inferior_holm < ALPHA:
            claim += f", though by a one-sided test {row.a} is at most {margin} behind"
        return claim

    claim = f"{row.a} is {row.verdict}"
    if name_both:
        claim += f" than {row.b}"
    if row.p_equivalent_holm < ALPHA:
        claim += f", though by less than {margin}"
    return claim


def _difference_and_sample_size(row: Row) -> str:
    """Return, for example, '+2.5 points over 9 subjects, 4 seeds, 2592 test trials'."""
    if row.unit == OVERALL:
        counts = {"subject": row.n_subjects, "seed": row.n_seeds, "test trial": row.n}
        if row.level == "person":
            del counts["test trial"]
        sizes = [format_count(n, noun) for noun, n in counts.items() if n > 1]
        if row.n_units < row.n and row.level != "person":
            sizes[-1] += f" in {format_count(row.n_units, 'independent unit')}"
    else:
        sizes = [format_count(row.n, row.unit)]
    difference = format_difference(row.mean_difference, row.metric)
    return f"{difference} over {', '.join(sizes)}" if sizes else difference


def _evidence(row: Row) -> str:
    """List the difference, its confidence interval, its p-value and the row's note."""
    if np.isnan(row.mean_difference):
        return "no score to pair"
    parts = [_difference_and_sample_size(row)]
    if not np.isnan(row.ci_low):
        parts.append(f"95% interval {format_interval(row, row.metric)}")
    if row.verdict != EQUIVALENT and not np.isnan(row.p_holm):
        parts.append(format_holm_p(row))
    if row.note:
        parts.append(row.note)
    return "; ".join(parts)


def _sample_size_advice(overall: Row) -> str:
    """Say where the variance comes from, and how many seeds, trials or subjects would give a verdict."""
    sources = [
        ("seeds", overall.share_seeds, overall.seeds_needed),
        ("test trials", overall.share_trials, overall.trials_needed),
        ("subjects", overall.share_subjects, overall.subjects_needed),
    ]
    shares: list[str] = []
    sufficient = []
    insufficient = []
    for noun, share, n_needed in sources:
        if np.isnan(share):
            continue
        shares.append(f"{share:.0%} from {noun}" if shares else f"{share:.0%} is from {noun}")
        if np.isfinite(n_needed):
            rounded = float(f"{n_needed:.2g}")  # to two significant digits
            sufficient.append(f"about {rounded:,.0f} {noun}")
        else:
            insufficient.append(noun)

    advice = []
    if sufficient:
        # The sample sizes do not allow for Holm's correction.
        decide_what = "decide this pair on its own" if overall.p_holm > overall.p else "decide"
        advice.append(f"it would take {' or '.join(sufficient)} in all to {decide_what}")
    if insufficient:
        would_not = "would not" if sufficient else "would not decide"
        advice.append(f"more {' or '.join(insufficient)} alone {would_not}")
    return f"Of the uncertainty, {', '.join(shares)}; {', and '.join(advice)}."
