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
from jeeg.learners.fitted_run import Member
from jeeg.learners.network import NetworkDecoder
from jeeg.models.shapes import abstract_variables
from jeeg.report.interpretation import sections
from jeeg.report.page import svg


def untrained(name, trials, **fields):
    """A model with random weights, which needs no compilation to make."""
    config = resolve(override(jeeg.default_config(name), {f"model.{k}": v for k, v in fields.items()}))
    _, channels, samples = trials.X.shape
    learner, shape = make_learner(config), Shape.of(trials)
    shapes = {"params": abstract_variables(learner.network(shape).module, channels, samples)["params"]}
    rng = np.random.default_rng(0)
    variables = jax.tree.map(lambda a: rng.normal(0, 0.2, a.shape).astype(a.dtype), shapes)
    scaling = Scaling(np.zeros((channels, 1), np.float32), np.ones((channels, 1), np.float32))
    member = Member(0, "all", NetworkDecoder(learner, shape, scaling, variables), np.zeros(0))
    return TrainedModel(config, *shape, True, (member,))


def test_scalp_maps_peak_over_the_simulated_sources_in_their_band():
    hands = ("left_hand", "right_hand")
    keys = {"size": (1, 1, 400), "resample": 62.5, "window": (1, 4), "events": {name: name for name in hands}}
    trials = jeeg.load("simulated", **keys)
    fields = {"stem": "collapsed", "filters": 4, "taps": 13, "pool": (170, 170), "dropout": 0}
    config = {f"model.{key}": value for key, value in fields.items()} | {"train.weight_decay": 0.5}
    fitted = jeeg.EEGClassifier("shallow", epochs=40, learning_rate=0.01, batch_size=32, config=config)
    found = fitted.fit(trials).interpret(trials)

    kernels, saliency = found.kernels, found.saliency
    useful = kernels.separation > kernels.separation.max() / 2
    peaks = {trials.ch_names[i] for i in kernels.patterns[useful].argmax(1)}
    assert peaks == {SOURCES[name][0] for name in hands}
    assert ((MU[0] <= kernels.peaks[useful]) & (kernels.peaks[useful] <= MU[1])).all()
    for name, by_frequency in zip(found.classes, saliency.by_frequency, strict=True):
        # The rhythm weakens in its class, so more of it speaks against the class.
        spectrum = by_frequency[trials.ch_names.index(SOURCES[name][0])]
        assert spectrum.sum() < 0
        assert -spectrum.min() > spectrum.max()
        assert MU[0] <= saliency.frequencies[spectrum.argmin()] <= MU[1]

    # The picture too: its reddest point is on the side of the head that the title names.
    for axes in found.figures(filters=useful.sum())["kernels"].axes[::2]:
        image = axes.images[0].get_array()
        column = np.unravel_index(np.nanargmax(image), image.shape)[1]
        assert ("C3" if column < image.shape[1] / 2 else "C4") in axes.get_title()


def test_a_map_shows_the_source_and_not_the_channel_that_cancels_its_noise():
    rng = np.random.default_rng(0)
    y = np.arange(80) % 2
    source, noise = rng.normal(size=(2, 80, 200))
    x = np.stack([source * (1 + y[:, None]) + noise, noise, rng.normal(size=(80, 200))], 1)
    taps, gain = signal.firwin(21, (8, 12), fs=100, pass_zero=False), np.ones((3, 1))
    weights = np.array([[1, -1, 0], [0, 0, 1]])[:, :, None] * taps
    kernels = describe_kernels(weights, x, y, gain, 100)
    assert_allclose(kernels.patterns, [[1, 0, 0], [0, 0, 1]], atol=0.06)
    assert kernels.separation[0] > 0.6 > 0.1 > kernels.separation[1]
    assert_allclose(
        kernels.responses[1], abs(signal.freqz(taps, 1, kernels.frequencies, fs=100)[1]), atol=1e-5
    )


def test_the_rank_one_share_of_known_kernels():
    kernels = np.array([np.outer([1, 2], [3, -1]), np.eye(2), np.diag([3, 1]), np.zeros((2, 2))])
    assert_allclose(rank_one_share(kernels), [1, 0.5, 0.9, 0])


def test_saliency_is_the_change_of_the_logit_when_a_channel_grows(pooled, prepared):
    model, trials = jeeg.load_model(pooled, seed=0), prepared.take(prepared.y < 2)
    saliency, (offset, _) = model.interpret(trials).saliency, model.members[0].decoder.scaling

    def logit(channel, factor):
        grown = offset + (trials.X - offset) * np.where(np.arange(3) == channel, factor, 1)[:, None]
        logs = np.log(model.predict_proba(trials.replace(X=grown)))[trials.y == 1]
        return np.mean(logs[:, 1] - logs.mean(1))

    slopes = [(logit(channel, 1.01) - logit(channel, 0.99)) / 0.02 for channel in range(3)]
    assert_allclose(saliency.by_time[1].sum(1), slopes, rtol=0.01, atol=1e-4)
    assert_allclose(saliency.by_frequency[1].sum(1), slopes, rtol=0.01, atol=1e-4)
    assert np.isnan(saliency.by_time[2:]).all()
    assert saliency.times[0] == 1


def test_pattern_shares_are_those_counted_by_hand(prepared):
    fields = {"pool": 1, "window": 3, "stride": 3, "width": 2, "layers": 1, "heads": 1}
    found = untrained("permutation_transformer", prepared, **fields).interpret(prepared)
    ranks = prepared.X[..., :48].reshape(64, -1, 3).argsort(2).argsort(2) + 1
    for pattern, name in itertools.product(itertools.permutations([1, 2, 3]), prepared.classes):
        share = (ranks[prepared.labels == name] == pattern).all(2).mean()
        assert found.patterns.loc["".join(map(str, pattern)), name] == pytest.approx(share)
    assert found.saliency is found.kernels is None
    (section,) = sections(found)
    assert ">231<" in section.figures["patterns"]


def test_the_graph_is_drawn_from_its_sources_to_its_targets(prepared):
    fields = {"blocks": 1, "layers": 0, "heads": 1}
    found = untrained("graphformer", prepared, **fields).interpret(prepared.replace(y=None))
    assert found.graph.shape == (3, 3)
    assert (found.graph > 0).sum() == 3
    into_c3_from_c4 = np.zeros((3, 3))
    into_c3_from_c4[0, 2] = 1
    only = dataclasses.replace(found, graph=into_c3_from_c4, saliency=None)
    ((start, end),) = only.figures()["graph"].axes[0].collections[0].get_segments()
    assert start[0] > 0 > end[0]
    assert ">$a$<" in svg(dataclasses.replace(only, ch_names=("$a$", "b", "c")).figures()["graph"])


def test_the_report_shows_it_and_outlives_a_failure(pooled, recording, tmp_path, monkeypatch, caplog):
    whole, broken = (shutil.copytree(pooled, tmp_path / name) for name in ("whole", "broken"))
    jeeg.run(tiny.config(recording), whole)
    page = (whole / "report.html").read_text()
    for words in (
        "Learnt filters",
        "The signal after the stem",
        "What the model looks at",
        "Seed 0, on 32 of its test",
        "random weights",
    ):
        assert words in page

    monkeypatch.setattr(probing, "describe_kernels", None)
    assert len(jeeg.run(tiny.config(recording), broken)) == 4
    assert "Learnt filters" not in (broken / "report.html").read_text()
    assert "no pictures of what was learnt" in caplog.text


def test_a_pipeline_is_not_interpreted(prepared):
    with pytest.raises(jeeg.JeegError, match="is a pipeline"):
        jeeg.EEGClassifier("csp_lda").fit(prepared).interpret(prepared)
