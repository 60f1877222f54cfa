"""Fit a candidate, which makes it a member that a composite learner can combine with others."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset, Shape
from jeeg.learners import registry
from jeeg.learners.base import Context, Decoder, Learner
from jeeg.learners.fine_tuning import FineTuningLearner, ParentRunPretraining, subject_config
from jeeg.splits import Run, check_no_leak
from jeeg.training.task import Progress
from jeeg.trials import Trials

MakeLearner = Callable[[Config], Learner]

# The key of a decoder that serves every subject.
ALL_SUBJECTS = ""


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A config that may become a member of an ensemble.

    Attributes:
        name: Its name in reports and in stored files.
        config: Its complete config, on the ensemble's data.
        per_subject: Whether each subject gets a model of their own. A network is pre-trained on all subjects
            and then fine-tuned for `train.subject_epochs`.
        signal_types: For `auto`, the types of signal that it can decode.
        is_costly: For `auto`, whether it is tried only if cheap candidates for those signal types do well.
        default_weight: For `auto`, its weight before there is any evidence.
        family: For `auto`, a name that it shares with its variants, of which only one is tried.
        learns_class_prior: Whether its probabilities are known to follow the classes' training frequencies.
        is_required: For `auto`, whether the user has asked for it, so that its failure is an error.
    """

    name: str
    config: Config
    per_subject: bool = False
    signal_types: tuple[str, ...] = ()
    is_costly: bool = False
    default_weight: float = 1.0
    family: str = ""
    learns_class_prior: bool = False
    is_required: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class EnsembleMember:
    """A fitted candidate. `decoders` has one entry for `ALL_SUBJECTS`, or else one for each subject."""

    candidate: Candidate
    shape: Shape
    decoders: Mapping[str, Decoder]

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        """Return (trial, output) predictions. A subject without a decoder gets the mean of all decoders."""
        subjects = data.trials.subject[index]
        uses_all = ~np.isin(subjects, list(self.decoders)) | (ALL_SUBJECTS in self.decoders)
        total = np.zeros((len(index), len(self.shape.classes)))
        for subject, decoder in self.decoders.items():
            chosen = uses_all | (subjects == subject)
            if chosen.any():
                total[chosen] += decoder.predict(data, index[chosen])
        return self.shape.target_type.average(total, np.where(uses_all, len(self.decoders), 1))


class CandidateFit(NamedTuple):
    """A candidate on one run: the member and its (test trial, output) predictions, or why it failed."""

    member: EnsembleMember | None
    outputs: np.ndarray
    failure: str = ""


def fit_candidate(
    candidate: Candidate,
    data: Dataset,
    runs: Sequence[Run],
    make_learner: MakeLearner,
    progress: Progress | None = None,
) -> list[CandidateFit]:
    """Fit a candidate on each run. Runs that would give the same model share one fit.

    Args:
        candidate: What to fit.
        data: The trials that the runs index.
        runs: The seeds and folds. No two may have the same seed and fold number.
        make_learner: Returns the learner of a config.
        progress: Called as the work goes on.

    Returns:
        A result for each run, in the order of `runs`.
    """
    keys = [_fit_key(candidate, run) for run in runs]
    distinct: dict[Hashable, Run] = {}
    for key, run in zip(keys, runs, strict=True):
        distinct.setdefault(key, run)
    fits = _fit_distinct_runs(candidate, data, list(distinct.values()), make_learner, progress)
    return [fits[distinct[key]] for key in keys]


def _fit_key(candidate: Candidate, run: Run) -> Hashable:
    """Return a key that is equal for the runs on which a candidate gives the same model and predictions."""
    if registry.entry(candidate.config.model).capabilities.uses_seed:
        return run.seed, run.number
    return run.fold.trials_key


def _fit_distinct_runs(
    candidate: Candidate,
    data: Dataset,
    runs: Sequence[Run],
    make_learner: MakeLearner,
    progress: Progress | None,
) -> dict[Run, CandidateFit]:
    learner = make_learner(candidate.config)
    # The runs that are really fitted, each with the run that it is a part of and the subject that it serves.
    parts: dict[Run, tuple[Run, str]] = {}
    for run in runs:
        by_subject = _split_by_subject(run, data.trials) if candidate.per_subject else {ALL_SUBJECTS: run}
        for subject, part in by_subject.items():
            parts[part] = run, subject
    if candidate.per_subject and learner.capabilities.warm_start:
        pretraining = ParentRunPretraining(candidate.config, learner, runs)
        learner = FineTuningLearner(make_learner(subject_config(candidate.config)), pretraining)

    check_no_leak(data.trials, [part.fold for part in parts])
    shape = Shape.of(data.prepared(learner.preparation))
    decoders: dict[Run, dict[str, Decoder]] = {run: {} for run in runs}
    outputs = {run: np.zeros((len(run.fold.test), len(shape.classes))) for run in runs}
    failures: dict[Run, str] = {}
    for fit in learner.fit(data, list(parts), Context(progress)):
        run, subject = parts[fit.run]
        if fit.decoder is None:
            failures[run] = fit.outcome.failure
        else:
            decoders[run][subject] = fit.decoder
            outputs[run][np.isin(run.fold.test, fit.run.fold.test)] = fit.outcome.probabilities[-1]

    results = {}
    for run in runs:
        member = None if run in failures else EnsembleMember(candidate, shape, decoders[run])
        results[run] = CandidateFit(member, outputs[run], failures.get(run, ""))
    return results


def _split_by_subject(run: Run, trials: Trials) -> dict[str, Run]:
    """Return a run on the trials of each training subject, with the seed and the fold number of `run`."""
    fold, runs = run.fold, {}
    for subject in np.unique(trials.subject[fold.train]).tolist():
        train, valid, test = (
            index[trials.subject[index] == subject] for index in (fold.train, fold.valid, fold.test)
        )
        part = dataclasses.replace(fold, name=subject, train=train, valid=valid).predicting(test)
        runs[subject] = dataclasses.replace(run, fold=part)
    return runs
