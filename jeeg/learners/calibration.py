"""`split.calibration` for the learners that cannot be fine-tuned.

A few calibration trials of a new subject would be lost among the other subjects' training trials. So one
model is fitted on the other subjects, another on the calibration trials, and the two are stacked.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from jeeg.config import Config
from jeeg.data.dataset import Dataset
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.errors import JeegError
from jeeg.learners import capabilities, registry, stacking
from jeeg.learners.base import Context, Fit, sub_progress
from jeeg.learners.composite import CompositeLearner, combined_fit
from jeeg.learners.ensemble_decoder import EnsembleDecoder, Rule, centred_log_probabilities
from jeeg.learners.members import ALL_SUBJECTS, Candidate, EnsembleMember, MakeLearner, fit_candidate
from jeeg.splits import Fold, Run, inner_folds
from jeeg.targets import Classification, Regression
from jeeg.training.task import Progress, failed_outcome
from jeeg.trials import Trials

_N_INNER_FOLDS = 3  # for cross-validating the model of the calibration trials
_WEIGHT_PENALTY = 4.0  # a prior standard deviation of 0.5
_OFFSET_PENALTY = 1.0  # a prior standard deviation of 1


class _Model(NamedTuple):
    """A member, with its (trial, output) predictions of held-out calibration trials and of test trials."""

    member: EnsembleMember
    calibration_outputs: np.ndarray
    test_outputs: np.ndarray


class CalibrationLearner(CompositeLearner):
    """Stacks a model of the other subjects with one of the test subject's calibration trials."""

    def __init__(self, config: Config, make_learner: MakeLearner) -> None:
        super().__init__(config, make_learner)
        uncalibrated = dataclasses.replace(config, split=dataclasses.replace(config.split, calibration=0))
        # If the model is `auto`, the few calibration trials get its lowest effort.
        quick = dataclasses.replace(uncalibrated, auto=dataclasses.replace(config.auto, effort="quick"))
        self._other_subjects = Candidate("the other subjects", uncalibrated)
        self._new_subject = Candidate("the new subject", quick, per_subject=True)
        self._uncalibrated_learner = make_learner(uncalibrated)
        selects = self._uncalibrated_learner.capabilities.selects_candidates
        self.capabilities = capabilities.SELECTION if selects else capabilities.ENSEMBLE

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        scaler = Scaler(data.trials.X, self.preparation.scale)
        for done, run in enumerate(runs):
            name = f"fold {run.fold.name}"
            progress = sub_progress(context.progress, done / len(runs), (done + 1) / len(runs), name)
            yield self._fit_run(data, run, scaler, progress)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        return self._uncalibrated_learner.estimate(data, runs)

    def describe(self) -> str:
        return (
            f"{self._uncalibrated_learner.describe()} That model of the other subjects is stacked with one "
            "of the test subject's calibration trials, with weights and an offset fitted on those trials."
        )

    def _fit_run(self, data: Dataset, run: Run, scaler: Scaler, progress: Progress | None) -> Fit:
        trials, fold = data.trials, run.fold
        calibration = _calibration_trials(trials, fold)
        other_subjects = self._fit_other_subjects(data, run, calibration, progress)
        if isinstance(other_subjects, str):
            return Fit(run, failed_outcome(fold, len(trials.classes), other_subjects), None)
        new_subject = self._fit_new_subject(data, run, calibration)
        models = [other_subjects, new_subject] if new_subject else [other_subjects]

        method = _METHODS[type(trials.target_type)]
        outputs = np.array([model.calibration_outputs for model in models])
        weights, offset = method.stack(outputs, trials, calibration, fold.train_and_valid)
        decoder = EnsembleDecoder(
            scaler.fit(fold.train_and_valid),
            [model.member for model in models],
            weights.tolist(),
            method.rule,
            offset.tolist(),
            self._selection_of(other_subjects.member),
        )
        return combined_fit(run, decoder, [model.test_outputs for model in models])

    def _fit_other_subjects(
        self, data: Dataset, run: Run, calibration: np.ndarray, progress: Progress | None
    ) -> _Model | str:
        """Fit on all but the calibration trials. Return the model, or why it failed."""
        fold = run.fold
        predicted = np.union1d(calibration, fold.test)
        others = dataclasses.replace(fold, train=np.setdiff1d(fold.train, calibration)).predicting(predicted)
        runs = [dataclasses.replace(run, fold=others)]
        (fit,) = fit_candidate(self._other_subjects, data, runs, self._make_learner, progress)
        if fit.member is None:
            return fit.failure
        calibration_outputs = fit.outputs[np.isin(predicted, calibration)]
        return _Model(fit.member, calibration_outputs, fit.outputs[np.isin(predicted, fold.test)])

    def _fit_new_subject(self, data: Dataset, run: Run, calibration: np.ndarray) -> _Model | None:
        """Fit and cross-validate on the calibration trials alone. Return None if that cannot be done."""
        trials, test = data.trials, run.fold.test
        if registry.entry(self.config.model).is_network or not _has_enough_trials(trials, calibration, test):
            return None
        outer = dataclasses.replace(run.fold, train=calibration, valid=calibration[:0])
        folds, _ = inner_folds(trials, outer, _N_INNER_FOLDS)
        runs = [Run(run.seed, number, fold) for number, fold in enumerate([outer, *folds])]
        try:
            fit, *inner_fits = fit_candidate(self._new_subject, data, runs, self._make_learner)
        except JeegError:
            return None
        if fit.member is None or any(inner.failure for inner in inner_fits):
            return None
        order = np.argsort(np.concatenate([fold.test for fold in folds]))
        out_of_fold = np.concatenate([inner.outputs for inner in inner_fits])[order]
        return _Model(fit.member, out_of_fold, fit.outputs)

    def _selection_of(self, member: EnsembleMember) -> Mapping[str, Any]:
        if not self.capabilities.selects_candidates:
            return {}
        return cast(EnsembleDecoder, member.decoders[ALL_SUBJECTS]).selection


def _calibration_trials(trials: Trials, fold: Fold) -> np.ndarray:
    """Return the training trials that come from the test subjects."""
    calibration = fold.train[np.isin(trials.subject[fold.train], trials.subject[fold.test])]
    # `jeeg tune` tests on validation trials, whose subjects are the training subjects. None of them is new.
    return calibration if len(calibration) < len(fold.train) else calibration[:0]


def _has_enough_trials(trials: Trials, calibration: np.ndarray, test: np.ndarray) -> bool:
    """Tell whether every test subject has enough calibration trials of every class for a model of them."""
    counts = [
        np.bincount(trials.y[calibration[trials.subject[calibration] == name]], minlength=len(trials.classes))
        for name in np.unique(trials.subject[test])
    ]
    return bool(np.min(counts) >= _METHODS[type(trials.target_type)].min_trials)


def _fit_stack(inputs: np.ndarray, targets: np.ndarray, loss: stacking.Loss) -> tuple[np.ndarray, np.ndarray]:
    """Fit weights and an offset that are shrunk towards the model of the other subjects, unchanged."""
    n_models, _, n_outputs = inputs.shape
    prior = stacking.Prior(
        weights=np.eye(n_models)[0],
        weight_penalty=_WEIGHT_PENALTY,
        offset=np.zeros(n_outputs),
        offset_penalty=np.full(n_outputs, _OFFSET_PENALTY),
    )
    return stacking.fit_weights(stacking.StackingProblem(inputs, targets, loss, prior))


def _stack_probabilities(
    outputs: np.ndarray, trials: Trials, calibration: np.ndarray, training: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    one_hot = np.eye(outputs.shape[2])[trials.y[calibration]]
    return _fit_stack(centred_log_probabilities(outputs), one_hot, stacking.log_loss)


def _stack_numbers(
    outputs: np.ndarray, trials: Trials, calibration: np.ndarray, training: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Stack in units of the training targets' standard deviation, and return the offset in the target's."""
    mean, std = trials.target[training].mean(), trials.target[training].std()
    targets = (trials.target[calibration, None] - mean) / std
    weights, offset = _fit_stack((outputs - mean) / std, targets, stacking.squared_loss)
    return weights, std * offset + mean * (1 - weights.sum())


class _Method(NamedTuple):
    """How a type of target is calibrated.

    Attributes:
        stack: Maps (model, calibration trial, output) predictions to the weights and the offset of `rule`.
        min_trials: The fewest calibration trials of each class from which a subject's model is fitted.
    """

    stack: Callable[[np.ndarray, Trials, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    rule: Rule
    min_trials: int


_METHODS = {
    Classification: _Method(_stack_probabilities, "product", min_trials=6),
    Regression: _Method(_stack_numbers, "sum", min_trials=12),
}
