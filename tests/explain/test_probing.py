"""What `interpret` finds in trained networks, and in networks whose answer is known."""

import dataclasses
import itertools
import shutil

import jax
import numpy as np
import pytest
import tiny
from numpy.testing import assert_allclose
from scipy import signal

import jeeg
from jeeg.config import override
from jeeg.data.dataset import Shape
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.data.readers.simulated import MU, SOURCES
from jeeg.explain import probing
from jeeg.explain.kernels import describe_kernels, rank_one_share
from jeeg.inference.trained_model import TrainedModel
from jeeg.learners.factory import make_learner, resolve
from jeeg.learners.fitted_run import FittedRun
from jeeg.learners.network import NetworkDecoder
from jeeg.models.shapes import abstract_variables
from jeeg.report.interpretation import interpretation_sections
from jeeg.report.style import to_svg


def untrained_model(name, trials, **fields):
    """Return a model with random weights, which needs no compilation to make."""
    overrides = {f"model.{key}": value for key, value in fields.items()}
    config = resolve(override(jeeg.default_config(name), overrides))
    learner = make_learner(config)
    shape = Shape.of(trials)
    _, n_channels, n_samples = trials.X.shape
    abstract = abstract_variables(learner.network(shape).module, n_channels, n_samples)
    rng = np.random.default_rng(0)
    params = jax.tree.map(lambda leaf: rng.normal(0, 0.2, leaf.shape).astype(leaf.dtype), abstract["params"])
    no_scaling = Scaling(np.zeros((n_channels, 1), np.float32), np.ones((n_channels, 1), np.float32))
    member = FittedRun(0, "all", NetworkDecoder(learner, shape, no_scaling, {"params": params}), np.zeros(0))
    return TrainedModel(config, *shape, True, (member,))


def test_patterns_and_saliency_peak_at_the_simulated_sources_and_their_band():
    hands = ("left_hand", "right_hand")
    keys = {"size": (1, 1, 400), "resample": 62.5, "window": (1, 4), "events": {name: name for name in hands}}
    trials = jeeg.load("simulated", **keys)
    fields = {"stem": "collapsed", "filters": 4, "taps": 13, "pool": (170, 170), "dropout": 0}
    config = {f"model.{key}": value for key, value in fields.items()} | {"train.weight_decay": 0.5}
    classifier = jeeg.EEGClassifier("shallow", epochs=40, learning_rate=0.01, batch_size=32, config=config)
    interpretation = classifier.fit(trials).interpret(trials)

    kernels = interpretation.kernels
    saliency = interpretation.saliency
    useful = kernels.separation > kernels.separation.max() / 2
    peaks = {trials.ch_names[i] for i in kernels.patterns[useful].argmax(1)}
    assert peaks == {SOURCES[name][0] for name in hands}
    assert ((MU[0] <= kernels.peaks[useful]) & (kernels.peaks[useful] <= MU[1])).all()
    for name, by_frequency in zip(interpretation.classes, saliency.by_frequency, strict=True):
        # The rhythm weakens in its class, so more of it is evidence against the class.
        spectrum = by_frequency[trials.ch_names.index(SOURCES[name][0])]
        assert spectrum.sum() < 0
        assert -spectrum.min() > spectrum.max()
        assert MU[0] <= saliency.frequencies[spectrum.argmin()] <= MU[1]

    # Each topomap's maximum is on the side of the head that its title names.
    for ax in interpretation.figures(filters=useful.sum())["kernels"].axes[::2]:
        image = ax.images[0].get_array()
        column = np.unravel_index(np.nanargmax(image), image.shape)[1]
        assert ("C3" if column < image.shape[1] / 2 else "C4") in ax.get_title()


def test_a_pattern_shows_the_source_and_not_the_channel_that_cancels_its_noise():
    rng = np.random.default_rng(0)
    y = np.arange(80) % 2
    source, noise = rng.normal(size=(2, 80, 200))
    x = np.stack([source * (1 + y[:, None]) + noise, noise, rng.normal(size=(80, 200))], 1)
    taps = signal.firwin(21, (8, 12), fs=100, pass_zero=False)
    weights = np.array([[1, -1, 0], [0, 0, 1]])[:, :, None] * taps
    kernels = describe_kernels(weights, x, y, gain=np.ones((3, 1)), sfreq=100)
    assert_allclose(kernels.patterns, [[1, 0, 0], [0, 0, 1]], atol=0.06)
    assert kernels.separation[0] > 0.6
    assert kernels.separation[1] < 0.1
    _, expected_response = signal.freqz(taps, 1, kernels.frequencies, fs=100)
    assert_allclose(kernels.responses[1], abs(expected_response), atol=1e-5)


def test_the_rank_one_share_of_known_kernels():
    kernels = np.array([np.outer([1, 2], [3, -1]), np.eye(2), np.diag([3, 1]), np.zeros((2, 2))])
    assert_allclose(rank_one_share(kernels), [1, 0.5, 0.9, 0])


def test_saliency_matches_the_finite_difference_of_scaling_a_channel(pooled, prepared):
    model = jeeg.load_model(pooled, seed=0)
    trials = prepared.take(prepared.y < 2)
    saliency = model.interpret(trials).saliency
    offset, _ = model.members[0].decoder.scaling

    def logit(channel, factor):
        """Return class 1's logit minus the mean logit, averaged over its trials, with one channel scaled."""
        factors = np.where(np.arange(3) == channel, factor, 1)
        scaled = offset + (trials.X - offset) * factors[:, None]
        log_probabilities = np.log(model.predict_proba(trials.replace(X=scaled)))[trials.y == 1]
        return np.mean(log_probabilities[:, 1] - log_probabilities.mean(axis=1))

    slopes = [(logit(channel, 1.01) - logit(channel, 0.99)) / 0.02 for channel in range(3)]
    assert_allclose(saliency.by_time[1].sum(1), slopes, rtol=0.01, atol=1e-4)
    assert_allclose(saliency.by_frequency[1].sum(1), slopes, rtol=0.01, atol=1e-4)
    assert np.isnan(saliency.by_time[2:]).all()
    assert saliency.times[0] == 1


def test_pattern_frequencies_match_a_direct_count(prepared):
    fields = {"pool": 1, "window": 3, "stride": 3, "width": 2, "layers": 1, "heads": 1}
    interpretation = untrained_model("permutation_transformer", prepared, **fields).interpret(prepared)
    ranks = prepared.X[..., :48].reshape(64, -1, 3).argsort(2).argsort(2) + 1
    for pattern, name in itertools.product(itertools.permutations([1, 2, 3]), prepared.classes):
        frequency = (ranks[prepared.labels == name] == pattern).all(2).mean()
        assert interpretation.patterns.loc["".join(map(str, pattern)), name] == pytest.approx(frequency)
    assert interpretation.saliency is None
    assert interpretation.kernels is None
    (section,) = interpretation_sections(interpretation)
    assert ">231<" in section.figures["patterns"]


def test_an_edge_of_the_graph_is_drawn_from_its_source_to_its_target(prepared):
    fields = {"blocks": 1, "layers": 0, "heads": 1}
    interpretation = untrained_model("graphformer", prepared, **fields).interpret(prepared.replace(y=None))
    assert interpretation.graph.shape == (3, 3)
    assert (interpretation.graph > 0).sum() == 3
    into_c3_from_c4 = np.zeros((3, 3))
    into_c3_from_c4[0, 2] = 1
    one_edge = dataclasses.replace(interpretation, graph=into_c3_from_c4, saliency=None)
    ((start, end),) = one_edge.figures()["graph"].axes[0].collections[0].get_segments()
    assert start[0] > 0  # C4, on the right
    assert end[0] < 0
    assert ">$a$<" in to_svg(dataclasses.replace(one_edge, ch_names=("$a$", "b", "c")).figures()["graph"])


def test_the_report_has_the_interpretation_and_is_still_written_if_that_fails(
    pooled, recording, tmp_path, monkeypatch, caplog
):
    working = shutil.copytree(pooled, tmp_path / "working")
    jeeg.run(tiny.config(recording), working)
    page = (working / "report.html").read_text()
    assert "Learnt filters" in page
    assert "The signal after the stem" in page
    assert "<h2>Saliency</h2>" in page
    assert "Seed 0, on 32 of its test" in page
    assert "random weights" in page

    broken = shutil.copytree(pooled, tmp_path / "broken")
    monkeypatch.setattr(probing, "describe_kernels", None)
    assert len(jeeg.run(tiny.config(recording), broken)) == 4
    assert "Learnt filters" not in (broken / "report.html").read_text()
    assert "no figures of what was learnt" in caplog.text


def test_interpreting_a_pipeline_raises(prepared):
    with pytest.raises(jeeg.JeegError, match="is a pipeline"):
        jeeg.EEGClassifier("csp_lda").fit(prepared).interpret(prepared)
