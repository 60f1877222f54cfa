"""A ridge classifier that chooses its own penalty, and the calibration of scores into probabilities."""

from typing import Self

import numpy as np
from scipy import optimize
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin

_RELATIVE_PENALTIES = np.logspace(-3, 2.5, 12)  # multiples of the mean eigenvalue of X^T X
_MAX_LOG_STD = 4  # calibrated scores have a standard deviation of at most exp(4)


class PrevalidatedRidge(ClassifierMixin, BaseEstimator):
    """Prevalidated ridge regression, a fast substitute for logistic regression (Dempster et al., 2024).

    It fits ridge regression to one-hot labels, and predicts softmax(scale * output + log prior). The penalty
    and the scale are those with the lowest log loss of the leave-one-out predictions. These have a closed
    form, so one eigendecomposition serves all penalties. It suits few trials with many features.

    Attributes:
        centre_: (feature,): the mean of the training trials.
        coef_: (feature, class): the ridge weights, times the scale.
        intercept_: (class,): the log of each class's fraction of the training trials.
    """

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        """Fit (trial, feature) features to (trial,) labels."""
        self.classes_, class_index = np.unique(y, return_inverse=True)
        n_trials = len(X)
        one_hot = np.eye(len(self.classes_))[class_index]
        prior = one_hot.mean(0)
        targets = one_hot - prior
        self.centre_ = X.mean(0, dtype=float)
        X = X - self.centre_

        # With X = U S V^T, the fitted values are U diag(S^2 / (S^2 + penalty)) U^T targets.
        U, eigenvalues = _left_singular_vectors(X)
        projected_targets = U.T @ targets
        U_squared = U**2
        mean_eigenvalue = eigenvalues.mean() if len(eigenvalues) else 1.0

        best = (np.inf, 0.0, 1.0)  # loss, scale, penalty
        for penalty in _RELATIVE_PENALTIES * mean_eigenvalue:
            shrinkage = eigenvalues / (eigenvalues + penalty)
            residuals = targets - U @ (shrinkage[:, None] * projected_targets)
            leverage = np.minimum(U_squared @ shrinkage + 1 / n_trials, 1 - 1e-9)
            left_out = targets - residuals / (1 - leverage[:, None])
            # Leaving a trial out lowers its class's intercept, whatever the features. Undo that.
            left_out += targets / (n_trials - 1)
            loss, scale = fit_softmax_scale(left_out, class_index, prior)
            best = min(best, (loss, scale, penalty))

        _, scale, penalty = best
        dual_coef = U @ (projected_targets / (eigenvalues + penalty)[:, None])
        self.coef_ = scale * X.T @ dual_coef
        self.intercept_ = np.log(prior)
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return softmax((X - self.centre_) @ self.coef_ + self.intercept_, axis=1)

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(1)]


def _left_singular_vectors(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return U (trial, rank) and S^2 (rank,) of X = U S V^T, from the smaller of X X^T and X^T X."""
    n_trials, n_features = X.shape
    is_wide = n_features > n_trials
    eigenvalues, eigenvectors = np.linalg.eigh(X @ X.T if is_wide else X.T @ X)
    is_nonzero = eigenvalues > 1e-10 * max(eigenvalues[-1], 1e-300)
    eigenvalues, eigenvectors = eigenvalues[is_nonzero], eigenvectors[:, is_nonzero]
    U = eigenvectors if is_wide else X @ eigenvectors / np.sqrt(eigenvalues)
    return U, eigenvalues


def fit_softmax_scale(
    scores: np.ndarray,
    y: np.ndarray,
    prior: np.ndarray,
    min_std: float = 0.05,
    weights: np.ndarray | None = None,
) -> tuple[float, float]:
    """Temperature scaling: find the scale that minimises the log loss of softmax(scale * scores + log prior).

    The labels are smoothed towards the prior by the weight of one trial, so that scores which separate the
    classes perfectly still give a finite scale.

    Args:
        scores: (trial, class), ideally from held-out trials.
        y: (trial,) class indices.
        prior: (class,) fractions.
        min_std: The lower limit of the scaled scores' standard deviation. It keeps the scale above 0, so
            that the probabilities of a weak classifier still rank the trials.
        weights: (trial,) weights with a mean of 1, if the trials do not count equally.

    Returns:
        The log loss and the scale.
    """
    n_trials, n_classes = scores.shape
    targets = (n_trials * np.eye(n_classes)[y] + prior) / (n_trials + 1)
    if weights is not None:
        targets *= weights[:, None]
    std = float((scores - scores.mean(1, keepdims=True)).std()) or 1.0
    # Computed once, because a ridge fit evaluates the loss over a hundred times.
    below_max = (scores - scores.max(1, keepdims=True)) / std
    target_score, target_log_prior = np.vdot(targets, below_max), targets.sum(0) @ np.log(prior)
    trial_weights = targets.sum(1)

    def log_loss(log_std: float) -> float:
        """Return the loss of the scores when they are scaled to a standard deviation of exp(log_std)."""
        scale = np.exp(log_std)
        log_normalisers = np.log(np.exp(scale * below_max) @ prior)
        return float(trial_weights @ log_normalisers - scale * target_score - target_log_prior) / n_trials

    result = optimize.minimize_scalar(
        log_loss, bounds=(np.log(min_std), _MAX_LOG_STD), options={"xatol": 0.03}
    )
    return float(result.fun), float(np.exp(result.x) / std)
