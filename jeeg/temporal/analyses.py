"""Which trials are decoded together, and their folds. The folds themselves come from `splits/`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jeeg import schema
from jeeg.errors import DataError, JeegError
from jeeg.splits import Fold, SplitSettings, check_no_leak, describe, make_folds
from jeeg.splits.design import Design, make_design
from jeeg.splits.groups import are_people, first_of_each
from jeeg.splits.label_levels import ids_at_level, label_level
from jeeg.splits.protocols import split_groups
from jeeg.trials import Trials, listed

_WITHIN_SUBJECT_PROTOCOLS = ("kfold", "per_subject")


class Analysis(NamedTuple):
    """The trials that are decoded together, which are usually those of one subject.

    Attributes:
        name: The subject, or "all".
        rows: The indices of its trials.
        folds: Its folds, which index those trials.
        design: What its permutations may exchange.
        split: The split, in a sentence.
    """

    name: str
    rows: np.ndarray
    folds: list[Fold]
    design: Design
    split: str


def plan_analyses(trials: Trials, keys: Mapping[str, Any], seed: int) -> tuple[list[Analysis], list[str]]:
    """Return the analyses of labelled trials under some `split.*` keys, and notes for the user."""
    settings = schema.build(SplitSettings, {"protocol": "kfold", "validation": 0.0, **keys}, "split.")
    notes = []
    parts = {"all": np.arange(len(trials))}
    if settings.protocol in _WITHIN_SUBJECT_PROTOCOLS and settings.unit != "person":
        by_subject = {name: np.flatnonzero(trials.subject == name) for name in trials.subjects}
        usable = {name: index for name, index in by_subject.items() if _has_every_label(trials, index)}
        if 2 * len(usable) >= len(by_subject):  # otherwise the labels differ mostly between people
            parts = usable
            if len(usable) < len(by_subject):
                left_out = listed(by_subject.keys() - usable.keys())
                notes.append(
                    f"Left out, since a class is missing or the label is constant: subject {left_out}."
                )
        elif not are_people(split_groups(trials, settings)):
            notes.append(
                "Most subjects lack a class or have a constant label, so all are decoded together. The folds "
                "divide each subject's trials, and the scores may reflect who the subject is."
            )

    analyses = []
    for name, index in parts.items():
        part = trials.take(index) if len(index) < len(trials) else trials
        part_settings = settings if "group" in keys else _keep_blocks_together(part, settings, notes)
        try:
            part_settings = _lower_default_folds(part, part_settings, seed)
            folds = _scorable_folds(part, part_settings, seed, notes)
        except JeegError as error:
            raise type(error)(f"Subject {name}: {error}" if len(parts) > 1 else str(error)) from None
        design = make_design(part, part_settings)
        analyses.append(Analysis(name, index, folds, design, describe(part, part_settings)))
    return analyses, list(dict.fromkeys(notes))


def describe_split(analyses: list[Analysis]) -> str:
    """Describe the split of all analyses in a sentence or two."""
    splits = " Or: ".join(dict.fromkeys(analysis.split for analysis in analyses))
    if len(analyses) == 1:
        return f"Split: {splits}"
    return f"Each of {len(analyses)} subjects is decoded alone. Split: {splits}"


def _has_every_label(trials: Trials, index: np.ndarray) -> bool:
    return set(trials.y[index]) == set(trials.y) and np.ptp(trials.outcome[index]) > 0


def _keep_blocks_together(trials: Trials, settings: SplitSettings, notes: list[str]) -> SplitSettings:
    """Set `split.group` where labels come in blocks, recordings or sessions, whose drift would be decoded."""
    level = label_level(trials) if settings.unit == "auto" else settings.unit
    if level in ("trial", "person"):
        return settings
    _, groups_per_class = np.unique(trials.y[first_of_each(ids_at_level(trials, level))], return_counts=True)
    if groups_per_class.min() < 2:
        notes.append(f"A class is one {level}, which the folds must divide. The scores may reflect drift.")
        return settings
    return dataclasses.replace(settings, group=level)


def _lower_default_folds(trials: Trials, settings: SplitSettings, seed: int) -> SplitSettings:
    """Take fewer folds than the default if some would test a single label, as they do with few people."""
    if settings.protocol != "kfold" or settings.folds:
        return settings
    for n_folds in range(len(make_folds(trials, settings, seed)), 1, -1):
        candidate = dataclasses.replace(settings, folds=n_folds)
        if all(np.ptp(trials.outcome[fold.test]) > 0 for fold in make_folds(trials, candidate, seed)):
            return candidate
    return settings


def _scorable_folds(trials: Trials, settings: SplitSettings, seed: int, notes: list[str]) -> list[Fold]:
    """Return the folds whose test trials differ in their labels. No other has a ROC AUC or a correlation."""
    folds = make_folds(trials, settings, seed)
    check_no_leak(trials, folds)
    scorable = [fold for fold in folds if np.ptp(trials.outcome[fold.test]) > 0]
    if not scorable:
        raise DataError("No fold has two classes or values to test on. Set split.folds to a lower number.")
    if len(scorable) < len(folds):
        notes.append(
            "Folds that test a single class or value are left out. Fewer split.folds may avoid that."
        )
    return scorable
