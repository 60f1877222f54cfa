"""`split.calibration` without fine-tuning. Merely added, a few trials would count for nothing."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import optimize
from scipy.special import log_softmax

from jeeg.config import Config
from jeeg.config.settings import AutoSettings
from jeeg.data.dataset import Dataset
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.errors import JeegError
from jeeg.learners import registry
from jeeg.learners.base import Context, Fit
from jeeg.learners.blend import (
    EVERYONE,
    Blend,
    BlendLearner,
    Candidate,
    Tried,
    evidence,
    fit_candidate,
    share_of,
)
from jeeg.learners.factory import make_learner
from jeeg.splits import Fold, Run
from jeeg.splits.nested_cv import inner_folds
from jeeg.training.task import NO_HISTORY, Outcome, failed
from jeeg.trials import Trials

_FEWEST, _FOLDS = 6, 3  # trials of each class for a model of the subject's own, and the folds that test it
_PULL, _PULL_OF_OFFSET = 4.0, 1.0  # a weight is expected within 0.5 of its start, and an offset within 1


class AdaptingLearner(BlendLearner):
    """Blends a fit on the other subjects with one on the new subject, weighted on that subject's trials."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        plain = dataclasses.replace(config, split=dataclasses.replace(config.split, calibration=0))
        self._others = Candidate("the other subjects", plain)
        self._own = Candidate("the new subject", dataclasses.replace(plain, auto=AutoSettings("quick")), True)

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        trials, scaler = data.trials, Scaler(data.trials.X, self.preparation.scale)
        for done, run in enumerate(runs):
            fold, pool = run.fold, np.union1d(run.fold.train, run.fold.valid)
            given = fold.train[np.isin(trials.subject[fold.train], trials.subject[fold.test])]
            given = (
                given if len(given) < len(fold.train) else given[:0]
            )  # as when tuning on validation trials
            asked = np.union1d(given, fold.test)
            progress = share_of(
                context.progress, done / len(runs), (done + 1) / len(runs), f"fold {fold.name}"
            )
            rest = Fold(fold.name, np.setdiff1d(fold.train, given), fold.valid, asked)
            (general,) = fit_candidate(self._others, data, [dataclasses.replace(run, fold=rest)], progress)
            if general.part is None:
                yield Fit(run, failed(fold, len(trials.classes), general.failure), None)
                continue
            parts, known = [general.part], [general.probabilities[np.isin(asked, given)]]
            tested = [general.probabilities[np.isin(asked, fold.test)]]
            if (own := self._fit_own(data, run, given)) and own[0].part:
                parts, tested, known = (
                    [*parts, own[0].part],
                    [*tested, own[0].probabilities],
                    [*known, own[1]],
                )
            weights, offset = _weighed(np.array(known), trials, given, pool)
            account = getattr(general.part.decoders[EVERYONE], "account", {})
            blend = Blend(
                scaler.fit(pool), parts, weights, "sum" if trials.has_target else "product", offset, account
            )
            yield Fit(run, Outcome(blend.combine(tested)[None], NO_HISTORY, len(pool)), blend)

    def _fit_own(self, data: Dataset, run: Run, given: np.ndarray) -> tuple[Tried, np.ndarray] | None:
        """Return the fit on the `given` trials, and what it makes of each of them when that is held out."""
        trials, whole = data.trials, Fold(run.fold.name, given, given[:0], run.fold.test)
        counts = [
            np.bincount(trials.y[given[trials.subject[given] == subject]], minlength=len(trials.classes))
            for subject in np.unique(trials.subject[run.fold.test])
        ]
        if np.min(counts) < _FEWEST * (1 + trials.has_target) or registry.entry(self.config.model).is_network:
            return None
        folds = inner_folds(trials, whole, _FOLDS)[0]
        with contextlib.suppress(JeegError):
            runs = [Run(run.seed, k, fold) for k, fold in enumerate([whole, *folds])]
            own, *inner = fit_candidate(self._own, data, runs)
            if not any(each.failure for each in inner):
                order = np.argsort(np.concatenate([fold.test for fold in folds]))
                return own, np.concatenate([each.probabilities for each in inner])[order]
        return None

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        return make_learner(self._others.config).estimate(data, runs)

    def describe(self) -> str:
        return (
            f"{make_learner(self._others.config).describe()} That model of the other subjects is shifted, "
            "and blended with one of the test subject's first trials, as far as those trials support it."
        )


def _weighed(
    outputs: np.ndarray, trials: Trials, given: np.ndarray, pool: np.ndarray
) -> tuple[list[float], list[float]]:
    """Fit weights and an offset to (model, trial, class) outputs, drawn towards the first model as it is."""
    count, classes, numeric = len(outputs), outputs.shape[2], trials.has_target
    mean, spread = (trials.target[pool].mean(), trials.target[pool].std()) if numeric else (0.0, 1.0)
    inputs = (outputs - mean) / spread if numeric else evidence(outputs)
    truth = (trials.target[given, None] - mean) / spread if numeric else np.eye(classes)[trials.y[given]]
    start, pull = np.eye(count + classes)[0], np.repeat([_PULL, _PULL_OF_OFFSET], [count, classes])

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        joined, moved = np.tensordot(values[:count], inputs, 1) + values[count:], values - start
        errors = joined - truth if numeric else np.exp(logs := log_softmax(joined, 1)) - truth
        misfit = np.vdot(errors, errors) / 2 if numeric else -np.vdot(truth, logs)
        return misfit + pull @ moved**2 / 2, np.r_[
            np.tensordot(inputs, errors, 2), errors.sum(0)
        ] + pull * moved

    bounds = [(0, None)] * count + [(None, None)] * classes
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    return found[:count].tolist(), (spread * found[count:] + mean * (1 - found[:count].sum())).tolist()
