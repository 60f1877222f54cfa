"""Saving and loading fitted pipelines."""

import pickle

import numpy as np
import pytest
import skops.io
from mne.decoding import Vectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeClassifier

from jeeg.baselines import storage
from jeeg.errors import JeegError, WorkdirError

X = np.random.default_rng(0).normal(size=(24, 3, 20))
y = np.arange(24) % 2


def common_pipelines():
    from mne.decoding import CSP, Scaler
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.ensemble import RandomForestClassifier

    return {
        "mne_csp": [CSP(2), LinearDiscriminantAnalysis()],
        "mne_scaler": [Scaler(scalings="mean"), Vectorizer(), LogisticRegression()],
        "tangent": [Covariances(), TangentSpace(), LogisticRegression()],
        "neighbours": [Covariances(), TangentSpace(), KNeighborsClassifier(algorithm="brute")],
        "forest": [Vectorizer(), RandomForestClassifier(3)],
    }


@pytest.mark.parametrize("name", common_pipelines())
def test_common_pipelines_predict_the_same_after_loading(name, tmp_path):
    model = make_pipeline(*common_pipelines()[name]).fit(X, y)
    storage.save(model, tmp_path / "model")
    np.testing.assert_allclose(storage.load(tmp_path / "model").predict_proba(X), model.predict_proba(X))


def test_a_function_is_neither_saved_nor_loaded(tmp_path):
    model = make_pipeline(FunctionTransformer(np.sort), Vectorizer(), LogisticRegression()).fit(X, y)
    with pytest.raises(JeegError, match=r"without pickle.*sort"):
        storage.save(model, tmp_path / "model")
    assert not list(tmp_path.iterdir())
    skops.io.dump({"format_version": 1, "estimator": model}, tmp_path / "model")
    with pytest.raises(WorkdirError, match=r"holds .*sort"):
        storage.load(tmp_path / "model")


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 cut short", pickle.dumps(LogisticRegression())])
def test_a_file_that_is_not_skops_is_refused(content, tmp_path):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(WorkdirError, match="missing or damaged"):
        storage.load(tmp_path / "model")


def test_a_newer_format_is_refused(tmp_path):
    skops.io.dump({"format_version": 2, "estimator": LogisticRegression()}, tmp_path / "model")
    with pytest.raises(WorkdirError, match="newer jeeg"):
        storage.load(tmp_path / "model")


def test_a_damaged_tree_is_refused(tmp_path):
    model = make_pipeline(Vectorizer(), DecisionTreeClassifier()).fit(X, y)
    model[-1].tree_.children_right[0] = 10**6
    storage.save(model, tmp_path / "model")
    with pytest.raises(WorkdirError, match="points outside itself"):
        storage.load(tmp_path / "model")


# A class's name in stored pipelines: the modules that it was stored under, and its present name.
STORED_NAMES = {
    "BandPatterns": (("rhythms",), "FilterBankCSP"),
    "ChannelFeatures": (("features",), "TsfreshFeatures"),
    "Correlations": (("locked",), "FilterBankCCA"),
    "CorrelationSpectrum": (("locked",), "CCASpectrum"),
    "Cosines": (("locked",), "DiscreteCosineTransform"),
    "LeadingComponents": (("steps",), "CappedPCA"),
    "LowAgainstHigh": (("regressors",), "MedianSplitTransformer"),
    "OnASample": (("bounded",), "SubsampledClassifier"),
    "Shrunk": (("steps",), "ShrunkCovariances"),
    "Strongest": (("locked",), "MaxCorrelationClassifier"),
    "Tangents": (("tangent",), "FilterBankTangentSpace"),
    "Telling": (("locked",), "FRatioWeighting"),
    "Templates": (("locked",), "TRCAClassifier"),
    "XdawnCovariances": (("waveforms",), "SharedXdawnCovariances"),
}


@pytest.mark.parametrize("stored_name", STORED_NAMES)
def test_a_renamed_step_loads_by_its_stored_name(stored_name):
    modules, present_name = STORED_NAMES[stored_name]
    for module in modules:
        pickled_class = f"cjeeg.baselines.{module}\n{stored_name}\n.".encode()
        assert pickle.loads(pickled_class).__name__ == present_name
        assert storage._is_trusted(f"jeeg.baselines.{module}.{stored_name}")
