"""Classifiers of covariance matrices, from pyRiemann."""

from typing import Literal

from pyriemann.classification import MDM
from pyriemann.estimation import Covariances, ERPCovariances, XdawnCovariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.svm import SVC

from jeeg.baselines.steps import Shrunk, SoftmaxOfScores
from jeeg.baselines.subsampling import OnASample
from jeeg.schema import check


def csp_lda(components: int = 8, shrink: bool = True) -> Pipeline:
    """Log power of common spatial patterns, and linear discriminant analysis (Ramoser et al., 2000)."""
    return make_pipeline(Shrunk(Covariances(), shrink), CSP(components), LinearDiscriminantAnalysis())


def erpcov_mdm(shrink: bool = True) -> Pipeline:
    """Covariances with the mean responses, and the nearest class mean (Barachant and Congedo, 2014)."""
    return make_pipeline(Shrunk(ERPCovariances(), shrink), MDM())


def xdawn_mdm(filters: int = 4, shrink: bool = True) -> Pipeline:
    """Covariances after xDAWN filters (Rivet et al., 2009), and the nearest class mean."""
    return make_pipeline(_xdawn(filters, shrink), MDM())


def xdawn_ts_lda(filters: int = 4, shrink: bool = True) -> Pipeline:
    """xDAWN covariances in the tangent space (Barachant et al., 2013), and shrinkage LDA."""
    classifier = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    return make_pipeline(_xdawn(filters, shrink), TangentSpace(), classifier)


def xdawn_ts_svm(
    filters: int = 4,
    shrink: bool = True,
    kernel: Literal["rbf", "linear"] = "rbf",
    cost: float = 1.0,
    max_trials: int | None = None,
    seed: int = 0,
) -> Pipeline:
    """xDAWN covariances in the tangent space, and a support vector machine with balanced classes.

    `max_trials` bounds the trials that the machine is fitted on. The steps before it see them all.
    """
    check(cost > 0, "model.cost", cost, "above 0")
    classifier = SoftmaxOfScores(SVC(C=cost, kernel=kernel, class_weight="balanced"))
    if max_trials:
        classifier = OnASample(classifier, max_trials, seed)
    return make_pipeline(_xdawn(filters, shrink), TangentSpace(), classifier)


def _xdawn(filters: int, shrink: bool) -> Shrunk:
    return Shrunk(XdawnCovariances(filters, xdawn_estimator="oas" if shrink else "scm"), shrink)
