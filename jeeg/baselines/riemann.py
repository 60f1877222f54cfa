"""The classic pipelines on covariance matrices, made of pyRiemann's steps."""

from typing import Literal

from pyriemann.classification import MDM
from pyriemann.estimation import Covariances, ERPCovariances, XdawnCovariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.svm import SVC

from jeeg.baselines.steps import ShrunkCovariances, SoftmaxOfScores
from jeeg.baselines.subsampling import SubsampledClassifier
from jeeg.schema import check


def csp_lda(components: int = 8, shrink: bool = True) -> Pipeline:
    """Log power of common spatial patterns (CSP), and linear discriminant analysis (Ramoser et al., 2000).

    Args:
        components: The number of CSP filters.
        shrink: Whether to regularise the covariances by OAS shrinkage.
    """
    return make_pipeline(
        ShrunkCovariances(Covariances(), shrink),
        CSP(components),
        LinearDiscriminantAnalysis(),
    )


def erpcov_mdm(shrink: bool = True) -> Pipeline:
    """ERP covariances, and minimum distance to the Riemannian mean (Barachant and Congedo, 2014).

    An ERP covariance is that of a trial stacked with each class's mean response.

    Args:
        shrink: Whether to regularise the covariances by OAS shrinkage.
    """
    return make_pipeline(ShrunkCovariances(ERPCovariances(), shrink), MDM())


def xdawn_mdm(filters: int = 4, shrink: bool = True) -> Pipeline:
    """ERP covariances after xDAWN filters (Rivet et al., 2009), and minimum distance to the Riemannian mean.

    Args:
        filters: The number of xDAWN filters for each class.
        shrink: Whether to regularise the covariances by OAS shrinkage.
    """
    return make_pipeline(_xdawn_covariances(filters, shrink), MDM())


def xdawn_ts_lda(filters: int = 4, shrink: bool = True) -> Pipeline:
    """xDAWN covariances in the tangent space (Barachant et al., 2013), and shrinkage LDA.

    Args:
        filters: The number of xDAWN filters for each class.
        shrink: Whether to regularise the covariances by OAS shrinkage.
    """
    return make_pipeline(
        _xdawn_covariances(filters, shrink),
        TangentSpace(),
        LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    )


def xdawn_ts_svm(
    filters: int = 4,
    shrink: bool = True,
    kernel: Literal["rbf", "linear"] = "rbf",
    cost: float = 1.0,
    max_trials: int | None = None,
    seed: int = 0,
) -> Pipeline:
    """xDAWN covariances in the tangent space, and a support vector machine with balanced class weights.

    Args:
        filters: The number of xDAWN filters for each class.
        shrink: Whether to regularise the covariances by OAS shrinkage.
        kernel: The SVM's kernel.
        cost: The SVM's C.
        max_trials: Fit the SVM on a sample of about this many trials. The steps before it use all of them.
    """
    check(cost > 0, "model.cost", cost, "above 0")
    classifier = SoftmaxOfScores(SVC(C=cost, kernel=kernel, class_weight="balanced"))
    if max_trials:
        classifier = SubsampledClassifier(classifier, max_trials, seed)
    return make_pipeline(_xdawn_covariances(filters, shrink), TangentSpace(), classifier)


def _xdawn_covariances(filters: int, shrink: bool) -> ShrunkCovariances:
    xdawn = XdawnCovariances(filters, xdawn_estimator="oas" if shrink else "scm")
    return ShrunkCovariances(xdawn, shrink)
