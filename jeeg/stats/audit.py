"""Look for ways in which a split lets a model score without decoding, in time linear in the trials."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jeeg.splits import Fold
from jeeg.splits.groups import group_ids, timeline
from jeeg.trials import Trials

WARNING, NOTE = "warning", "note"
_MOST_FOLDS, _MOST_NAMED = 20, 5


class Finding(NamedTuple):
    """A row of audit.csv. A warning may raise the score; a note is a risk that was dealt with."""

    check: str
    severity: str
    message: str


def audit(trials: Trials, folds: Sequence[Fold], hashes: np.ndarray) -> pd.DataFrame:
    """Check one seed's folds. `hashes` has a number for each trial's signal."""
    sides = [(np.union1d(fold.train, fold.valid), fold.test) for fold in folds]
    some = sides[:: -(-len(sides) // _MOST_FOLDS)]
    found = [
        *_duplicates(trials, folds, hashes),
        *_overlap(trials, some),
        *(_slow_target if trials.has_target else _blocks)(trials, some),
        *_cut_stretches(trials, some),
        *(_confound_of_number if trials.has_target else _confound)(trials, some),
    ]
    return pd.DataFrame(found, columns=list(Finding._fields))


Sides = Sequence[tuple[np.ndarray, np.ndarray]]


def _duplicates(trials: Trials, folds: Sequence[Fold], hashes: np.ndarray) -> Iterator[Finding]:
    def name(trial: int) -> str:
        return f"{trials.recording[trial] or trials.name} (subject {trials.subject[trial]})"

    _, kind, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    copied = counts[kind] > 1
    copied[copied] = [np.ptp(trials.X[i], axis=1).any() for i in np.flatnonzero(copied)]  # flat is no copy
    crossing = set()
    for fold in folds if copied.any() else ():
        learnt = {kind[i]: i for part in (fold.train, fold.valid) for i in part[copied[part]]}
        crossing |= {
            tuple(sorted((learnt[kind[i]], i))) for i in fold.test[copied[fold.test]] if kind[i] in learnt
        }
    for (a, b), count in Counter((name(i), name(j)) for i, j in sorted(crossing)).most_common(_MOST_NAMED):
        where = f"twice in {a}" if a == b else f"in both {a} and {b}"
        yield Finding(
            "duplicate",
            WARNING,
            f"{count} trial(s) are {where}, and a model is tested on one copy after training on the other. "
            "Leave one copy out.",
        )


def _overlap(trials: Trials, sides: Sides) -> Iterator[Finding]:
    times, everything = timeline(trials), np.flatnonzero(trials.y >= 0)
    if shared := max(times.overlaps(test, pool).sum() for pool, test in sides):
        yield Finding(
            "overlap",
            WARNING,
            f"Up to {shared} test trials of a fold share samples with its training trials. Set "
            "split.overlap=separate, in a new work folder.",
        )
    elif lost := max(times.overlaps(np.setdiff1d(everything, test), test).sum() for _, test in sides):
        yield Finding(
            "overlap",
            NOTE,
            f"Trials share samples, so neighbours were kept on one side, and up to {lost} trials that reach "
            "into a fold's test trials were left out of its training.",
        )


def _blocks(trials: Trials, sides: Sides) -> Iterator[Finding]:
    times = timeline(trials)
    tested = np.concatenate([test for _, test in sides])
    inside = np.concatenate([np.isin(times.blocks[test], times.blocks[pool]) for pool, test in sides])
    suspect = tested[inside & times.in_long_blocks[tested]]
    if len(suspect) < len(tested) / 5:
        return
    own = np.isin(times.sequence, times.sequence[suspect])
    count = len(np.unique(times.blocks[own]))
    # One block for each class, at unknown times, may be a file that was sorted by class.
    merely_sorted = count == len(np.unique(group_ids(times.sequence, trials.y)[own]))
    firsts = times.first_of_each_parent[own[times.first_of_each_parent]]
    if (
        merely_sorted
        and (trials.are_windows or not times.has_onset[own].any())
        and not _drifts(trials, firsts)
    ):
        return
    yield Finding(
        "blocks",
        WARNING,
        f"The labels come in {count} blocks of about {len(firsts) / count:.0f} trials, and test trials lie "
        "among training trials of their block. Any slow drift then tells the class. "
        + ("Test on another session or subject." if merely_sorted else "Set split.group=block."),
    )


def _drifts(trials: Trials, index: np.ndarray) -> bool:
    """Tell whether neighbours in a block are clearly more alike in power than its other trials are."""
    power = np.log(np.array([trials.X[i].var(1) for i in index], float) + 1e-20)
    block = pd.Series(timeline(trials).blocks[index])
    centred = power - pd.DataFrame(power).groupby(block).transform("mean").to_numpy()
    pairs = np.flatnonzero(np.diff(block) == 0)
    alike = (centred[pairs] * centred[pairs + 1]).sum() / max((centred**2).sum(), 1e-30)
    return bool(alike > max(0.3, 4 / np.sqrt(max(len(pairs), 1))))


def _cut_stretches(trials: Trials, sides: Sides) -> Iterator[Finding]:
    if not (trials.are_windows and timeline(trials).has_one_label_per(trials.whole)):
        return
    if (
        share := np.mean([np.isin(trials.whole[test], trials.whole[pool]).mean() for pool, test in sides])
    ) > 0.2:
        yield Finding(
            "blocks",
            WARNING,
            f"There are too few stretches or recordings to hold some out whole, so {share:.0%} of the test "
            "windows come from one that also trains. Whatever sets it apart then tells its label. Record "
            "several of each class, or test on other subjects.",
        )


def _slow_target(trials: Trials, sides: Sides) -> Iterator[Finding]:
    times = timeline(trials)
    same = times.sequence[times.order][1:] == times.sequence[times.order][:-1]
    before, after = times.order[:-1][same], times.order[1:][same]
    target = pd.Series(trials.target)
    centred = (target - target.groupby(times.sequence).transform("mean")).fillna(0).to_numpy()
    alike = centred[before] @ centred[after] / max(centred @ centred, 1e-300)
    among = np.mean(
        [np.sum(np.isin(after, test) & np.isin(before, pool)) / len(test) for pool, test in sides]
    )
    if (
        alike > max(0.5, 4 / np.sqrt(len(trials)))
        and among > 0.5
        and not times.has_one_label_per(times.sequence)
    ):
        yield Finding(
            "blocks",
            WARNING,
            f"The target changes slowly (neighbours correlate at {alike:.2f}), and test trials lie among "
            "training trials. Any slow drift then tells its value. Set split.group=block.",
        )


def _owners(trials: Trials) -> Iterator[tuple[str, np.ndarray, str]]:
    yield "subject", group_ids(trials.subject), "Subjects must be held out: set split.protocol=cross_subject."
    yield "session", group_ids(trials.subject, trials.session), "Set split.group=session."
    yield "recording", group_ids(trials.subject, trials.recording), "Set split.group=recording."


def _confound_of_number(trials: Trials, sides: Sides) -> Iterator[Finding]:
    for noun, groups, fix in _owners(trials):
        left = total = 0.0
        for pool, test in sides:
            y, mean = trials.target[test], trials.target[pool].mean()
            known = pd.Series(trials.target[pool]).groupby(groups[pool]).mean().reindex(groups[test])
            left += ((y - known.fillna(mean).to_numpy()) ** 2).sum()
            total += ((y - mean) ** 2).sum()
        if left < 0.8 * total:
            yield Finding(
                "confound",
                WARNING,
                f"The {noun} alone predicts the target of the test trials (R² {1 - left / total:.2f}), so a "
                f"model may only recognise the {noun}. {fix}",
            )
            return


def _confound(trials: Trials, sides: Sides) -> Iterator[Finding]:
    for noun, groups, fix in _owners(trials):
        hits, labels, covered = [], [], 0.0
        for pool, test in sides:
            counts = np.zeros((groups.max() + 1, len(trials.classes)))
            np.add.at(counts, (groups[pool], trials.y[pool]), 1)
            # By shares of each class, so that a rare class can be named too.
            shares = (counts / np.maximum(counts.sum(0), 1))[groups[test]]
            known = test[shares.any(1)]
            hits.append(shares.argmax(1)[shares.any(1)] == trials.y[known])
            labels.append(trials.y[known])
            covered += len(known) / len(test) / len(sides)
        if covered < 0.5:
            continue
        recalls = pd.Series(np.concatenate(hits)).groupby(np.concatenate(labels)).agg(["mean", "size"])
        score, level = recalls["mean"].mean(), 1 / len(recalls)
        error = np.sqrt((level * (1 - level) / recalls["size"]).sum()) * level
        if score - level > max(0.1, 3.5 * error):
            yield Finding(
                "confound",
                WARNING,
                f"The {noun} alone tells the class of the test trials (balanced accuracy {score:.2f}), so a "
                f"model may only recognise the {noun}. {fix}",
            )
            return
