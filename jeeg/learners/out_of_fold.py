"""Out-of-fold predictions of a run's training trials, on which a threshold or a smoothing is chosen."""

from collections.abc import Sequence

import numpy as np

from jeeg.data.dataset import Dataset
from jeeg.learners.base import Context, Learner, OutOfFold
from jeeg.splits import Fold, Run, check_no_leak, inner_folds, with_validation
from jeeg.trials import Trials

_N_INNER_FOLDS = 5


class InnerCrossValidation:
    """Fits `learner` on inner folds, with a `validation` fraction for the networks that it may train.

    Seeds that have the same trials share these fits.
    """

    def __init__(self, learner: Learner, data: Dataset, validation: float) -> None:
        self._learner = learner
        self._data = data
        self._validation = validation
        self._by_trials: dict[tuple[bytes, bytes], OutOfFold | str] = {}

    def predict(self, outer: Fold) -> OutOfFold | str:
        """Return the predictions of an outer fold's training and validation trials, or why a fit failed."""
        key = outer.trials_key
        if key not in self._by_trials:
            self._by_trials[key] = self._fit_and_predict(outer)
        return self._by_trials[key]

    def estimate(self, runs: Sequence[Run]) -> float:
        """Return the seconds that `predict` would take for all of these runs."""
        inner_runs = self._inner_runs(self._data.trials, runs[0].fold)
        return len({run.fold.trials_key for run in runs}) * self._learner.estimate(self._data, inner_runs)

    def _fit_and_predict(self, outer: Fold) -> OutOfFold | str:
        fits = list(self._learner.fit(self._data, self._inner_runs(self._data.trials, outer), Context()))
        for fit in fits:
            if fit.outcome.failure:
                return f"an inner fold failed: {fit.outcome.failure}"
        held_out = np.concatenate([fit.run.fold.test for fit in fits])
        return OutOfFold(held_out, np.concatenate([fit.outcome.probabilities[-1] for fit in fits]))

    def _inner_runs(self, trials: Trials, outer: Fold) -> list[Run]:
        folds, _ = inner_folds(trials, outer, _N_INNER_FOLDS)
        folds = [with_validation(trials, fold, self._validation) for fold in folds]
        check_no_leak(trials, folds)
        return [Run(seed=0, number=number, fold=fold) for number, fold in enumerate(folds)]
