"""Classifiers of covariance matrices, from pyRiemann."""

from typing import Literal

from pyriemann.classification import MDM
from pyriemann.estimation import Covariances, ERPCovariances, XdawnCovariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.svm import SVC

from jeeg.baselines.steps import DiagonalFloor, Double, SoftmaxOfScores
from jeeg.schema import check

# The sample covariance, or one shrunk by Ledoit and Wolf's rule or by the oracle approximation. Shrinking
# keeps flat channels and average references from making a matrix singular.
Estimator = Literal["scm", "lwf", "oas"]


def csp_lda(components: int = 8, covariance: Estimator = "oas") -> Pipeline:
    """Log power of common spatial patterns, and linear discriminant analysis (Ramoser et al., 2000)."""
    check(components >= 1, "model.components", components, "at least 1")
    return _after(Covariances(covariance), CSP(components, log=True), LinearDiscriminantAnalysis())


def erpcov_mdm(covariance: Estimator = "oas") -> Pipeline:
    """Covariances with the mean responses, and the nearest class mean (Barachant and Congedo, 2014)."""
    return _after(ERPCovariances(estimator=covariance), MDM())


def xdawn_mdm(filters: int = 4, covariance: Estimator = "oas") -> Pipeline:
    """Covariances after xDAWN filters (Rivet et al., 2009), and the nearest class mean."""
    return _after(_xdawn(filters, covariance), MDM())


def xdawn_ts_lda(filters: int = 4, covariance: Estimator = "oas") -> Pipeline:
    """xDAWN covariances in the tangent space (Barachant et al., 2013), and shrinkage LDA."""
    classifier = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    return _after(_xdawn(filters, covariance), TangentSpace(), classifier)


def xdawn_ts_svm(
    filters: int = 4,
    covariance: Estimator = "oas",
    kernel: Literal["rbf", "linear"] = "rbf",
    cost: float = 1.0,
) -> Pipeline:
    """xDAWN covariances in the tangent space, and a support vector machine with balanced classes."""
    check(cost > 0, "model.cost", cost, "above 0")
    classifier = SoftmaxOfScores(SVC(C=cost, kernel=kernel, class_weight="balanced"))
    return _after(_xdawn(filters, covariance), TangentSpace(), classifier)


def _xdawn(filters: int, covariance: Estimator) -> XdawnCovariances:
    check(filters >= 1, "model.filters", filters, "at least 1")
    return XdawnCovariances(filters, estimator=covariance, xdawn_estimator=covariance)


def _after(covariances: BaseEstimator, *steps: BaseEstimator) -> Pipeline:
    return make_pipeline(Double(), covariances, DiagonalFloor(), *steps)
