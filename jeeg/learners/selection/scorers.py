"""How `auto` scores and joins what learners predicted: by log loss for classes, by squares for a number."""

from typing import Literal, Protocol

import numpy as np
from scipy import optimize

from jeeg.learners.selection.stacking import Stack, calibrated, class_shares, stack
from jeeg.trials import Trials

_SHRINKAGE, _LEAST_SHARE = 8.0, 0.03  # as for classes, where a trial's loss is half as steep


class Judge(Protocol):
    """It knows the truth of the held-out trials. Outputs are (trial, class), of the first few or of all."""

    @property
    def rule(self) -> Literal["product", "sum"]:
        """How a `Blend` applies the `stack`."""

    @property
    def most(self) -> float:
        """The mean gain of a perfect learner."""

    def gains(self, outputs: np.ndarray) -> np.ndarray:
        """Return by how much each trial's loss lies below that of guessing."""

    def stack(self, outputs: np.ndarray) -> Stack:
        """Weigh (learner, trial, class) outputs."""

    def scores(self, outputs: np.ndarray) -> dict[str, float]:
        """Score one learner for the report."""


def judge_of(trials: Trials, index: np.ndarray) -> Judge:
    """Return the judge of these held-out trials."""
    return OfNumbers(trials.target[index]) if trials.has_target else OfClasses(trials.y[index])


class OfClasses:
    """Calibrated log loss."""

    rule: Literal["product"] = "product"

    def __init__(self, y: np.ndarray) -> None:
        self._y, prior = y, class_shares(y, y.max() + 1)
        self.most = float(-prior @ np.log(prior))

    def gains(self, outputs: np.ndarray) -> np.ndarray:
        y = self._y[: len(outputs)]
        return -np.log(class_shares(y, outputs.shape[1]))[y] - calibrated(outputs, y).losses

    def stack(self, outputs: np.ndarray) -> Stack:
        return stack(outputs, self._y)

    def scores(self, outputs: np.ndarray) -> dict[str, float]:
        y, member = self._y, calibrated(outputs, self._y)
        middle = np.mean([member.logits[y == k].mean(0) for k in np.unique(y)], axis=0)
        hits = (member.logits - middle).argmax(1) == y
        recalls = [hits[y == k].mean() for k in np.unique(y)]
        return {"balanced_accuracy": float(np.mean(recalls)), "log_loss": float(member.losses.mean())}


class OfNumbers:
    """Squared error over the target's variance, and a sum with weights of at least 0 (Breiman, 1996)."""

    rule: Literal["sum"] = "sum"
    most = 1.0

    def __init__(self, target: np.ndarray) -> None:
        self._mean, self._spread = float(target.mean()), float(target.std()) or 1.0
        self._y = self._standard(target)

    def _standard(self, values: np.ndarray) -> np.ndarray:
        return (values - self._mean) / self._spread

    def _slope(self, x: np.ndarray) -> float:
        """A learner that is too bold is scaled down."""
        return float(np.clip(x @ self._y[: len(x)] / max(x @ x, 1e-12), 0, 1))

    def gains(self, outputs: np.ndarray) -> np.ndarray:
        x, y = self._standard(outputs[:, 0]), self._y[: len(outputs)]
        return y**2 - (y - self._slope(x) * x) ** 2

    def stack(self, outputs: np.ndarray) -> Stack:
        x = self._standard(outputs[..., 0])
        gains = np.maximum([self.gains(each).mean() for each in outputs], 1e-6)
        guess = (gains / gains.max()) ** 4
        guess *= np.array([self._slope(each) for each in x]) / guess.sum()

        def fit(kept: np.ndarray) -> np.ndarray:
            weights, pull = np.zeros(len(x)), _SHRINKAGE**0.5
            rows = np.vstack([x[kept].T, pull * np.eye(kept.sum())])
            weights[kept] = optimize.nnls(rows, np.r_[self._y, pull * guess[kept]])[0]
            return weights

        say = fit(np.ones(len(x), bool)) * np.sqrt(gains)
        kept = say > _LEAST_SHARE * say.sum() if say.any() else np.arange(len(x)) == gains.argmax()
        weights = np.where(kept, np.maximum(fit(kept), 1e-3), 0)
        say = weights * np.sqrt(gains)
        return Stack(weights, np.array([self._mean * (1 - weights.sum())]), say / say.sum())

    def scores(self, outputs: np.ndarray) -> dict[str, float]:
        errors = self._standard(outputs[:, 0]) - self._y
        return {"r2": float(1 - np.mean(errors**2)), "mae": float(self._spread * abs(errors).mean())}
