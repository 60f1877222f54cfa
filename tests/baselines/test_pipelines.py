"""Every built-in pipeline on toy data, and its steps against reference implementations."""

import numpy as np
import pytest
from pyriemann.estimation import XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from scipy.spatial.distance import pdist
from sklearn.cross_decomposition import CCA
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score

from jeeg.baselines import storage
from jeeg.baselines.bandpower import BandCovariances
from jeeg.baselines.cca import FilterBankCCA, sub_band_weights
from jeeg.baselines.features import TsfreshFeatures
from jeeg.baselines.linear import PrevalidatedRidge
from jeeg.baselines.regressors import to_regressor
from jeeg.baselines.rocket import RandomKernels
from jeeg.baselines.steps import ShrunkCovariances
from jeeg.baselines.tangent import FilterBankTangentSpace
from jeeg.errors import ConfigError, DataError
from jeeg.learners import registry

BASELINES = [name for name in registry.BUILT_IN if registry.entry(name).target.startswith("baselines.")]
FIELDS = {"rocket": {"kernels": 100}, "fbcca": {"frequencies": (7, 13, 22)}}


def build(name, seed=0):
    return registry.build(name, FIELDS.get(name, {}), seed=seed, sfreq=64.0)


def easy_task(classes, seed, trials=24, echo=0):
    """Return trials at 64 Hz in which class k has a phase-locked sine of its own frequency on channel k.

    `echo` is its amplitude on the next channel.
    """
    y = np.arange(trials) % classes
    X = np.random.default_rng(seed).normal(size=(trials, 3, 48)).astype(np.float32)
    frequencies = np.array([13, 22, 7])[y]
    sines = np.sin(2 * np.pi * np.outer(frequencies, np.arange(48)) / 64)
    X[np.arange(trials), y] += 4 * sines
    X[np.arange(trials), (y + 1) % 3] += echo * sines
    return X, y


@pytest.mark.parametrize(("name", "classes"), [(n, 3) for n in BASELINES] + [("csp_lda", 2), ("rocket", 2)])
def test_learns_and_predicts_the_same_after_loading(name, classes, tmp_path):
    echo = 4 if name == "connectivity" else 0
    model = build(name).fit(*easy_task(classes, 0, echo=echo))
    X, y = easy_task(classes, 1, trials=6, echo=echo)
    probabilities = model.predict_proba(X)
    np.testing.assert_allclose(probabilities.sum(1), 1)
    assert (probabilities.argmax(1) == y).mean() > 0.9
    storage.save(model, tmp_path / "model")
    np.testing.assert_allclose(storage.load(tmp_path / "model").predict_proba(X), probabilities, atol=1e-9)


@pytest.mark.parametrize("name", BASELINES)
def test_handles_a_flat_channel_a_flat_trial_and_an_average_reference(name):
    X, y = easy_task(2, 0, trials=12)
    X = np.concatenate([X - X.mean(1, keepdims=True), np.zeros_like(X[:, :1])], axis=1)
    X[0] = 0
    probabilities = build(name).fit(X, y).predict_proba(X)
    assert np.isfinite(probabilities).all()
    assert roc_auc_score(y, probabilities[:, 1]) > 0.8


@pytest.mark.parametrize("name", [name for name in BASELINES if name != "connectivity"])
def test_handles_a_single_channel(name):
    X, y = easy_task(2, 0, trials=10)
    assert roc_auc_score(y, build(name).fit(X[:, :1], y).predict_proba(X[:, :1])[:, 1]) > 0.9


@pytest.mark.parametrize(("name", "min_samples"), [("rocket", 11), ("features_knn", 20)])
def test_error_for_short_trials_names_the_minimum_length(name, min_samples):
    X, y = easy_task(2, 0, trials=8)
    with pytest.raises(DataError, match=f"have {min_samples - 1} samples.*at least {min_samples}"):
        build(name).fit(X[..., : min_samples - 1], y)
    assert build(name).fit(X[..., :min_samples], y).predict_proba(X[..., :min_samples]).shape == (8, 2)


def test_error_for_zero_components_names_the_key():
    with pytest.raises(ConfigError, match=r"model\.components must be at least 1"):
        registry.build("csp_lda", {"components": 0})


@pytest.mark.parametrize("samples", [4, 48])
def test_shrunk_covariances_match_pyriemann_oas(samples):
    X, y = easy_task(2, 0, trials=8)
    X = X[..., :samples].astype(float)
    expected = XdawnCovariances(2, estimator="oas").fit_transform(X, y)
    np.testing.assert_allclose(
        ShrunkCovariances(XdawnCovariances(2)).fit(X, y).transform(X), expected, atol=1e-8
    )


def test_tsfresh_gives_54_features_for_each_channel():
    X, _ = easy_task(2, 0, trials=2)
    features = TsfreshFeatures().transform(X).reshape(2, 3, 54)
    np.testing.assert_allclose(features[..., 1:11], abs(np.fft.rfft(X))[..., :10], rtol=1e-4)
    np.testing.assert_allclose(features[..., -3], X.var(-1), rtol=1e-4)


def test_random_kernels_match_numpy():
    X = np.random.default_rng(0).normal(size=(9, 4, 90)).astype(np.float32)
    step = RandomKernels(130, seed=1).fit(X)
    features = step.transform(X).reshape(9, 130, 2)
    assert len(set(step.dilations_)) > 1
    for kernel in range(0, 130, 7):
        group, member = divmod(kernel, 50)
        dilation = step.dilations_[group]
        margin = step.margins_[group, member]
        weights = np.zeros((10 * dilation + 1, 4))
        weights[::dilation] = step.weights_[group, ..., member]
        np.testing.assert_allclose(weights.sum(0), 0, atol=1e-5)
        response = sum(np.correlate(X[8, c], weights[:, c], "same") for c in range(4))
        response = response[margin : 90 - margin] + step.biases_[group, member]
        np.testing.assert_allclose(features[8, kernel], [(response > 0).mean(), response.max()], atol=1e-4)


@pytest.mark.parametrize("name", ["rocket", "features_forest"])
def test_results_depend_on_the_seed_alone(name):
    X, y = easy_task(2, 0, trials=8)
    first, again, other = (build(name, seed).fit(X, y).predict_proba(X) for seed in (0, 0, 1))
    assert (first == again).all()
    assert (first != other).any()


def test_prevalidated_ridge_matches_sklearn_ridge_and_is_calibrated():
    rng = np.random.default_rng(0)
    for features in (5, 300):
        y = np.arange(2120) % 2
        X = rng.normal(size=(2120, features)) + np.outer(y, np.full(features, 3 / features**0.5))
        model = PrevalidatedRidge().fit(X[:120], y[:120])
        ridges = [Ridge(alpha).fit(X[:120], y[:120]).coef_ for alpha in np.logspace(-2, 6, 200)]
        assert np.corrcoef(model.coef_[:, 1], ridges)[0, 1:].max() > 0.9999
        probabilities = model.predict_proba(X[120:])
        confidence = probabilities.max(1).mean()
        accuracy = np.mean(probabilities.argmax(1) == y[120:])
        assert confidence == pytest.approx(accuracy, abs=0.06)


def test_tangent_space_distances_are_proportional_to_pyriemann():
    x = np.random.default_rng(0).normal(size=(30, 4, 200)) * np.array([1, 3, 10, 30])[:, None]
    matrices = x @ x.mT
    ours = FilterBankTangentSpace(shrinkage=0).fit_transform(matrices[:, None], np.arange(30) % 2)
    ratios = pdist(ours) / pdist(TangentSpace().fit_transform(matrices))
    np.testing.assert_allclose(ratios, ratios.mean(), rtol=1e-3)


def test_fbcca_scores_match_sklearn_cca():
    x = np.random.default_rng(0).normal(size=(1, 3, 128))
    time = np.arange(128) / 64
    sines = np.array([wave(2 * np.pi * hz * time) for hz in (9, 18) for wave in (np.sin, np.cos)])
    x_scores, sine_scores = CCA(1, tol=1e-12, max_iter=5000).fit_transform(x[0].T, sines.T)
    expected = np.corrcoef(x_scores.T, sine_scores.T)
    found = FilterBankCCA(64, frequencies=[9], harmonics=2, lows=[0.1]).transform(x) / sub_band_weights(1)
    assert found[0, 0] == pytest.approx(expected[0, 1] ** 2, rel=1e-3)


def test_band_covariances_put_each_sine_in_its_band_despite_a_drift():
    time = np.arange(512) / 128
    x = np.array([np.sin(2 * np.pi * 10 * time), np.sin(2 * np.pi * 22 * time)]) + 4000 + 100 * time
    (covariances,) = BandCovariances(128, edges=(8, 12, 20, 25)).transform(x[None])
    power = np.einsum("bii->bi", covariances)  # (band, channel)
    assert (power[[0, 2], [0, 1]] > 0.99 * power.sum(0)).all()


def test_fbcca_matches_classes_to_frequencies_and_detects_rest():
    X, y = easy_task(3, 0, trials=60)
    model = registry.build("fbcca", {"frequencies": (7, 13)}, sfreq=64.0)
    X[y == 1] = np.random.default_rng(1).normal(size=X[y == 1].shape)
    assert np.mean(model.fit(X[:30], y[:30]).predict(X[30:]) == y[30:]) > 0.9
    with pytest.raises(ConfigError, match=r"model\.frequencies"):
        registry.build("fbcca", sfreq=64.0)


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("csp_lda", ["MedianSplitTransformer", "SPoC", "ScaledRidge"]),
        ("xdawn_mdm", ["MedianSplitTransformer", "TangentSpace", "ScaledRidge"]),
        ("tangent_lr", ["BandCovariances", "MedianSplitTransformer", "ScaledRidge"]),
        ("spectra_forest", ["SignalFeatures", "ExtraTreesRegressor"]),
    ],
)
def test_steps_of_the_regression_counterpart(name, steps):
    assert [type(step).__name__ for step in to_regressor(build(name), name)] == steps


def test_a_regression_forest_keeps_the_settings_that_are_not_specific_to_classes():
    forest = to_regressor(build("spectra_forest", seed=3), "spectra_forest")[-1]
    assert (forest.n_estimators, forest.min_samples_leaf, forest.random_state) == (300, 0.002, 3)
    assert (forest.criterion, forest.max_features) == ("squared_error", 1 / 3)
