"""NNX modules, subject input and embeddings."""

import functools

import flax.linen as nn
import jax
import numpy as np
import own_code
import pandas as pd
import pytest
import toy
from flax import nnx
from numpy.testing import assert_allclose
from scipy.special import softmax

import jeeg
from jeeg.data.dataset import Shape
from jeeg.learners import registry
from jeeg.learners.factory import make_learner, resolve

DATA = toy.trials()


def test_an_nnx_module_trains_and_predicts_as_it_does_in_plain_nnx(tmp_path):
    config = own_code.config("stock_nnx", model__width="5", train__epochs=10)
    assert jeeg.run(config, tmp_path, trials=DATA).accuracy.mean() > 0.8
    assert (pd.read_csv(tmp_path / "history.csv").activity > 0).all()

    model = jeeg.load_model(tmp_path, seed=1)
    decoder = model.members[0].decoder
    plain = own_code.StockNnx(2, 3, 20, width=5, rngs=nnx.Rngs(0))
    for tree in decoder.variables.values():
        nnx.update(plain, tree)
    plain.eval()
    plain.sow = lambda *_: None
    assert abs(plain.norm.var[...] - 1).min() > 0.01  # training has updated it
    logits = plain(decoder.scaling.apply(DATA.X))
    assert_allclose(model.predict_proba(DATA), softmax(logits, axis=1), atol=1e-5)
    assert_allclose(plain.head(model.embed(DATA)), logits, atol=1e-4)

    exported = jax.export.deserialize(bytearray(model.export(tmp_path / "model.stablehlo").read_bytes()))
    assert_allclose(exported.call(DATA.X), softmax(logits, axis=1), atol=1e-5)


def test_nnx_dropout_differs_from_key_to_key_and_is_off_in_evaluation():
    network = make_learner(resolve(own_code.config("stock_nnx"))).network(Shape.of(DATA))
    apply = jax.jit(lambda key: network.apply(variables, DATA.X, key=key).outputs)
    variables = network.unpack(jax.jit(network.init)(jax.random.key(0)))
    first, again, second = (apply(jax.random.key(seed)) for seed in (1, 1, 2))
    assert (first == again).all() and (first != second).any()
    in_evaluation = jax.jit(network.logits)
    assert_allclose(in_evaluation(variables, DATA.X[::-1])[::-1], in_evaluation(variables, DATA.X), atol=1e-5)


def test_a_random_array_of_an_nnx_module_is_drawn_once_and_never_from_numpy():
    class Projected(nnx.Module):
        def __init__(self, from_numpy: bool, *, rngs):
            self.mixing = np.random.randn(3, 3) if from_numpy else jax.random.normal(rngs.params(), (3, 3))
            self.head = nnx.Linear(3, 2, rngs=rngs)

        def __call__(self, x):
            return self.head(own_code.log_power(x) @ self.mixing)

    jeeg.register("projected", functools.partial(Projected, from_numpy=False))
    outcome = toy.outcomes(DATA, [0], model__name="projected", train__epochs=15)[0, "all"]
    assert outcome.history[-1, 1] > 0.85 and outcome.history[-1, 3] > 0.85
    with pytest.raises(jeeg.JeegError, match=r"Projected\.mixing differs each time"):
        toy.outcomes(DATA, [0], model__name="projected", model__from_numpy=True)


def opposite_subjects():
    """Subject 2's labels are reversed, so only a network that knows the subject can get all right."""
    return DATA.replace(y=np.where(DATA.subject == "2", 1 - DATA.y, DATA.y))


def test_a_known_subject_gets_their_own_index_and_an_unseen_one_the_mean(tmp_path):
    data = opposite_subjects()
    config = own_code.config("per_subject", seeds=1, split__train_subjects="2,3", train__epochs=10)
    results = jeeg.run(config, tmp_path, trials=data)
    assert results.accuracy[results.subject.astype(str) != "1"].min() > 0.8

    model = jeeg.load_model(tmp_path)
    decoder = model.members[0].decoder
    of_2, of_3 = decoder.variables["params"]["kernels"]
    kernels = {"1": (of_2 + of_3) / 2, "2": of_2, "3": of_3}
    features = np.asarray(own_code.log_power(decoder.scaling.apply(data.X)))
    expected = softmax(
        [row @ kernels[subject] for row, subject in zip(features, data.subject, strict=True)], 1
    )
    assert_allclose(model.predict_proba(data), expected, atol=1e-5)
    tested = pd.read_csv(tmp_path / "probabilities.csv")
    assert_allclose(tested.p_1, expected[tested.trial, 1], atol=1e-5)
    with pytest.raises(jeeg.JeegError, match="takes each trial's subject"):
        model.export(tmp_path / "model.stablehlo")


def test_folds_with_different_numbers_of_subjects_get_networks_of_their_own_size():
    outcomes = own_code.outcomes(DATA, "per_subject", split__protocol="cross_subject", split__folds=2)
    assert sorted(len(outcome.model["params"]["kernels"]) for outcome in outcomes.values()) == [1, 2]


def test_fine_tuning_keeps_a_subjects_values_and_starts_a_new_subject_from_the_mean():
    still = {"train__subject_epochs": 1, "train__subject_learning_rate": 1e-9}
    pooled = own_code.outcomes(DATA, "per_subject")[0, "all"].model["params"]["kernels"]
    tuned = own_code.outcomes(DATA, "per_subject", split__protocol="per_subject", **still)
    assert_allclose(tuned[0, "2"].model["params"]["kernels"], pooled, atol=1e-6)

    keys = {"split__protocol": "cross_subject", **still}
    parent = own_code.outcomes(DATA, "per_subject", split__calibration=0, **keys)[0, "2"].model["params"]
    calibrated = own_code.outcomes(DATA, "per_subject", split__calibration=16, **keys)[0, "2"].model["params"]
    assert_allclose(calibrated["kernels"], parent["kernels"].mean(0, keepdims=True), atol=1e-6)


def test_a_size_with_a_default_or_a_value_is_kept_as_in_the_releases(caplog):
    class Wide(nn.Module):
        n_samples: int
        n_channels: int = 16
        n_subjects: int = 1

        def __call__(self, x, *, train):
            return x

    jeeg.register("wide", Wide)
    sizes = {"n_channels": 3, "n_samples": 20, "n_subjects": 5}
    assert registry.build("wide", **sizes) == Wide(n_samples=20, n_channels=16, n_subjects=5)
    assert "keeps n_channels=16, although the data have 3" in caplog.text
    assert registry.build("wide", {"n_samples": 7}, **sizes).n_samples == 7


def test_the_embedding_is_the_input_of_the_layer_that_gives_the_logits():
    class Branched(nn.Module):
        n_classes: int
        names_embedding: bool = False

        @nn.compact
        def __call__(self, x, *, train):
            hidden = nn.Dense(5, name="encoder")(x.swapaxes(1, 2))
            logits = nn.Conv(self.n_classes, (20,), padding="VALID")(hidden)[:, 0]
            outputs = {"logits": 2 * nn.log_softmax(logits), "later": nn.Dense(3)(logits)}
            return outputs | ({"embedding": x[:, 0]} if self.names_embedding else {})

    jeeg.register("branched", Branched)
    for names_embedding in (False, True):
        config = toy.config(model__name="branched", model__names_embedding=names_embedding)
        network = make_learner(resolve(config)).network(Shape.of(DATA))
        variables = network.unpack(jax.jit(network.init)(jax.random.key(0)))
        hidden = DATA.X.swapaxes(1, 2) @ variables["params"]["encoder"]["kernel"]
        expected = DATA.X[:, 0] if names_embedding else hidden.reshape(len(DATA), -1)
        assert_allclose(jax.jit(network.embeddings)(variables, DATA.X), expected, atol=1e-5)


@pytest.mark.parametrize("keys", [{"search__candidates": 1}, {"train__threshold": "f1"}])
def test_a_wrapped_network_has_an_embedding_and_a_pipeline_has_none(keys, tmp_path):
    jeeg.run(own_code.config(seeds=1, **keys), tmp_path / "network", trials=DATA, report=False)
    assert jeeg.load_model(tmp_path / "network").embed(DATA).shape == (120, 4)
    pipeline = jeeg.EEGClassifier("tangent_lr", sfreq=100).fit(DATA.X, DATA.y)
    with pytest.raises(jeeg.JeegError, match="not a network"):
        pipeline.model_.embed(DATA)
