"""Patterns against a planted mixing vector, and against MNE's and pyRiemann's own."""

import mne.decoding
import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP, Xdawn
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jeeg.baselines import bandpower, erp, riemann
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.data.settings import DataSettings
from jeeg.explain.patterns import find_patterns
from jeeg.learners.ensemble_decoder import EnsembleDecoder
from jeeg.learners.members import Candidate, EnsembleMember
from jeeg.learners.pipeline import PipelineDecoder
from jeeg.learners.threshold import ThresholdDecoder
from jeeg.trials import Trials

SFREQ = 64
ALL = np.arange(200)
PLANTED = np.array([3.0, 1.0, 0.0, -2.0])
DISTRACTOR = np.array([1.0, 2.0, 3.0, 0.0])  # a filter must cancel it, so its weights differ from PLANTED


def make_trials(kind):
    rng = np.random.default_rng(0)
    y, times = ALL % 2, np.arange(32) / SFREQ
    source = np.sin(2 * np.pi * (10 * times + rng.random((200, 1))))
    if kind == "evoked":
        source = np.exp(-(((times - 0.25) / 0.05) ** 2))
    X = PLANTED[:, None] * (y[:, None] * source)[:, None]
    X += DISTRACTOR[:, None] * rng.normal(size=(200, 1, 32)) + 0.5 * rng.normal(size=X.shape)
    return Trials(X, y, SFREQ)


def fit(pipeline, trials, scale="none"):
    scaling = Scaler(trials.X, scale).fit(ALL)
    with mne.use_log_level("error"):
        pipeline.fit(scaling.apply(trials.X).astype(float), trials.y)
    return PipelineDecoder(Preparation(), Shape.of(trials), scaling, pipeline)


def patterns_of(decoder, trials):
    return find_patterns(decoder, "model", Dataset(DataSettings(), trials), ALL)


def cosines(a, b):
    return abs((a * b).sum(-1)) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)


@pytest.mark.parametrize(
    ("pipeline", "kind"),
    [
        (riemann.csp_lda(2), "rhythm"),
        (bandpower.fbcsp(SFREQ, edges=(6, 14, 30), features=1), "rhythm"),
        (riemann.xdawn_mdm(1), "evoked"),
        (erp.xdawn_tangent(1), "evoked"),
        (
            make_pipeline(mne.decoding.XdawnTransformer(1), mne.decoding.Vectorizer(), DummyClassifier()),
            "evoked",
        ),
    ],
)
def test_a_spatial_pattern_is_the_planted_one_in_the_unit_of_the_signals(pipeline, kind):
    trials = make_trials(kind)
    patterns = patterns_of(fit(pipeline, trials, "zscore"), trials).query("method != 'linear'")
    assert cosines(patterns.value.to_numpy().reshape(-1, 4), PLANTED).max() > 0.98


@pytest.mark.parametrize(
    ("steps", "kind"),
    [
        ([mne.decoding.CSP(2)], "rhythm"),
        ([Covariances(), CSP(2)], "rhythm"),
        ([Xdawn(1)], "evoked"),
    ],
)
def test_spatial_patterns_are_those_of_the_library(steps, kind):
    trials = make_trials(kind)
    trials = trials.replace(X=trials.X - trials.X.mean(axis=2, keepdims=True))
    patterns = patterns_of(fit(make_pipeline(*steps, DummyClassifier()), trials), trials)
    assert cosines(patterns.value.to_numpy().reshape(2, 4), steps[-1].patterns_[:2]).min() > 0.999


def test_a_linear_pattern_is_that_of_mne():
    trials = make_trials("evoked")
    linear = mne.decoding.LinearModel(LogisticRegression())
    patterns = patterns_of(fit(make_pipeline(mne.decoding.Vectorizer(), linear), trials), trials)
    assert np.corrcoef(patterns.value, linear.patterns_.ravel())[0, 1] > 0.9999


def test_members_and_wrapped_decoders_have_patterns_unless_they_are_not_linear():
    trials = make_trials("evoked")
    pipelines = {
        "waveform": erp.waveform_lda(SFREQ),
        "neighbours": make_pipeline(mne.decoding.Vectorizer(), StandardScaler(), KNeighborsClassifier()),
        "tangent": bandpower.tangent_lr(SFREQ),
    }
    members = [
        EnsembleMember(Candidate(name, None), Shape.of(trials), {"": fit(pipeline, trials)})
        for name, pipeline in pipelines.items()
    ]
    decoder = ThresholdDecoder(EnsembleDecoder(None, members, [1, 1, 1]), 0.0)
    patterns = patterns_of(decoder, trials)
    assert set(patterns.model) == {"waveform"}
    assert np.corrcoef(patterns.value[patterns.time == 0.25], PLANTED)[0, 1] > 0.98
