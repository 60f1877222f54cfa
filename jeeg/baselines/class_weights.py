"""Fit any scikit-learn classifier with a weight for each class.

A classifier that takes `class_weight` or `sample_weight` is given the weights. Any other is fitted without
them, and its probabilities are multiplied by them afterwards. By Bayes' rule that has the same effect.
"""

import functools
import logging
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

# Classes are compared by name, because importing them all would slow down the pipelines that use none.

# Wrappers that leave the decision to another classifier, and the attribute that holds it.
_WRAPPERS = {
    "SoftmaxOfScores": "classifier",
    "SubsampledClassifier": "classifier",
    "GridSearchCV": "estimator",
    "RandomizedSearchCV": "estimator",
}
# These compare a trial with the mean of each class, so they treat all classes as equally frequent.
_NEAREST_MEAN = frozenset({"MDM", "FgMDM", "MeanField", "NearestCentroid"})
# Deep trees end in leaves of one class whatever the weights, so `class_weight` hardly moves their votes.
_FORESTS = frozenset({"RandomForestClassifier", "ExtraTreesClassifier"})


def fit_with_class_weights(
    model: Any, X: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> np.ndarray | None:
    """Fit a model in place. The weights replace any `class_weight` or `priors` of its last step.

    Args:
        model: An unfitted classifier, or a pipeline that ends in one.
        X: (trial, ...) inputs.
        y: (trial,) class indices.
        weights: (class,) weights.

    Returns:
        The (class,) factors for its probabilities, or None if the fit has used the weights.
    """
    classifier, prefix = _final_classifier(model)
    name = type(classifier).__name__
    params = classifier.get_params() if hasattr(classifier, "get_params") else {}
    if name in _NEAREST_MEAN:
        model.fit(X, y)
        return weights * np.bincount(y, minlength=len(weights)) / len(y)

    _remove_own_weights(classifier, params)
    if "class_weight" in params and name not in _FORESTS:
        classifier.set_params(class_weight={k: float(weights[k]) for k in np.unique(y).tolist()})
        model.fit(X, y)
        return None
    # An estimator that is made of others accepts `sample_weight` even if they do not.
    has_parts = any("__" in key for key in params)
    if has_fit_parameter(classifier, "sample_weight") and not has_parts and name not in _FORESTS:
        model.fit(X, y, **{f"{prefix}sample_weight": weights[y]})
        return None
    model.fit(X, y)
    if not hasattr(model, "predict_proba") and not hasattr(model, "decision_function"):
        _warn_of_no_effect_once(name)
    return weights


def _final_classifier(model: Any) -> tuple[Any, str]:
    """Return the estimator that decides, and the prefix with which `model.fit` passes arguments to it."""
    if isinstance(model, Pipeline):
        step_name, step = model.steps[-1]
        classifier, prefix = _final_classifier(step)
        return classifier, f"{step_name}__{prefix}"
    if type(model).__name__ in _WRAPPERS:
        return _final_classifier(getattr(model, _WRAPPERS[type(model).__name__]))
    return model, ""


def _remove_own_weights(classifier: Any, params: dict[str, Any]) -> None:
    """Keep a classifier that balances the classes itself from being weighted twice."""
    own_weights = [key for key in params if key.rpartition("__")[2] in ("class_weight", "priors")]
    if own_weights:
        classifier.set_params(**dict.fromkeys(own_weights))


@functools.cache
def _warn_of_no_effect_once(name: str) -> None:
    logging.getLogger("jeeg").warning(
        f"train.class_weights has no effect on {name}, which takes no weights and gives no probabilities."
    )
