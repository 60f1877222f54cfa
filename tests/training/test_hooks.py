"""A user's loss, optimiser, augmentation and frozen layers, against plain Optax and NumPy."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import own_code
import pandas as pd
import pytest
import toy
from numpy.testing import assert_allclose

import jeeg
from jeeg.learners.factory import resolve
from jeeg.learners.unused_keys import unused_keys
from jeeg.splits import make_folds
from jeeg.training import compile_cache
from jeeg.training.freezing import frozen_paths
from jeeg.training.loop import NetworkFit

DATA = toy.trials()


def train_two_epochs(config):
    """Return the initial and the final parameters, and each step's scaled signals, labels and subjects."""
    config = resolve(config)
    fitting = toy.training(config, DATA, make_folds(DATA, config.split, 0)[0])
    (run,) = fitting.runs
    fitting.admit({0: run})
    before = fitting.network.unpack(fitting.slots.state(0).weights)["params"]
    batches = []
    for _ in range(2):
        batches += list(fitting.active[0].batches())
        fitting.train_epoch()
    steps = [(run.scaling.apply(DATA.X[i]), DATA.y[i], DATA.subject[i].astype(int) - 1) for i in batches]
    return before, fitting.network.unpack(fitting.slots.eval_weights(0))["params"], steps


def reference_loop(loss, optimizer, params, steps):
    @jax.jit
    def step(params, state, batch):
        updates, state = optimizer.update(jax.grad(loss)(params, *batch), state, params)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    for batch in steps:
        params, state = step(params, state, batch)
    return params


def test_all_hooks_together_match_a_plain_optax_loop():
    config = own_code.config("per_subject", **own_code.EVERY_HOOK | {"augment__custom": ("double", "shift")})
    jeeg.register_augmentation("double", lambda key, x: 2 * x)
    jeeg.register_augmentation("shift", lambda key, x: x + 1)
    before, after, steps = train_two_epochs(config)

    def loss(params, x, y, subject):
        outputs = own_code.PerSubject(2, 3, 3).apply(
            {"params": params}, 2 * x + 1, train=True, subject=subject
        )
        task = ((outputs["logits"] - jax.nn.one_hot(y, 2)) ** 2).mean()
        person = optax.softmax_cross_entropy_with_integer_labels(outputs["person"], subject).mean()
        return task + 0.1 * person + 1e-3 * (params["kernels"] ** 2).sum()

    rate = optax.cosine_decay_schedule(0.1, decay_steps=15)
    is_frozen = {"kernels": False, "only_in_training": {"kernel": False, "bias": True}}
    optimizer = optax.selective_transform(optax.sgd(rate, momentum=0.9, nesterov=True), freeze_mask=is_frozen)
    chex.assert_trees_all_close(after, reference_loop(loss, optimizer, before, steps), atol=1e-5)


def test_an_optimizer_of_optax_sees_each_layer_and_gets_the_weight_decay():
    keys = {"train__optimizer": "lamb", "train__weight_decay": 0.2, "train__schedule": "constant"}
    before, after, steps = train_two_epochs(own_code.config(**keys))

    def loss(params, x, y, _):
        logits = own_code.TwoLayers(2).apply({"params": params}, x, train=True)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    expected = reference_loop(loss, optax.lamb(0.1, weight_decay=0.2), before, steps)
    chex.assert_trees_all_close(after, expected, atol=1e-5)


def test_keys_that_an_optimizer_or_a_missing_stage_cannot_use_are_named():
    keys = {"train__weight_decay": 0.2, "train__betas": (0.5, 0.9), "train__pretrain_epochs": 3}
    config = own_code.config(train__optimizer="sgd", data__unlabelled="more.npz", **keys)
    expected = {"train.weight_decay", "train.betas", "train.pretrain_epochs", "data.unlabelled"}
    assert set(unused_keys(resolve(config), DATA.target_type)) == expected


def test_frozen_parameters_survive_weight_decay_and_averaging():
    config = own_code.config(train__freeze="encoder", train__weight_decay=1, train__average=0.3)
    before, after, _ = train_two_epochs(config)
    chex.assert_trees_all_equal(after["encoder"], before["encoder"])
    assert abs(after["head"]["kernel"] - before["head"]["kernel"]).min() > 0


@pytest.mark.parametrize(
    ("prefix", "layers"),
    [("Dense_1", {"Dense_1"}), ("Dense", {"Dense_1", "Dense_10"}), ("params/block.conv/", {"block/conv"})],
)
def test_a_prefix_matches_whole_names_first(prefix, layers):
    layer = {"kernel": 0, "bias": 0}
    params = {"Dense_1": layer, "Dense_10": layer, "block": {"conv": layer, "norm": layer}}
    assert {path.rpartition("/")[0] for path in frozen_paths(params, [prefix])} == layers


def test_the_batch_holds_what_the_manual_says_and_terms_reach_the_history(tmp_path):
    def spy(outputs, batch):
        terms = {
            "progress": batch.progress,
            "smallest_target": batch.targets.min(),
            "weight_error": abs(batch.weights - (1 + 2 * batch["y"])).max(),
            "last_subject": batch.subject.max(),
            "last_session": batch.session.max(),
            "applied_error": abs(batch.apply(batch.x) - outputs).max(),
            "embedded_error": abs(
                nn.Dense(2).apply({"params": batch.params["head"]}, batch.embed(batch.x)) - outputs
            ).max(),
        }
        return optax.softmax_cross_entropy(outputs, batch.targets).mean(), terms

    jeeg.register_loss("spy", spy)
    keys = {"train__loss": "spy", "train__label_smoothing": 0.2, "train__class_weights": (1, 3), "seeds": 1}
    config = own_code.config(split__protocol="cross_subject", split__validation=0, **keys)
    jeeg.run(config, tmp_path, trials=DATA, report=False)
    history = pd.read_csv(tmp_path / "history.csv")
    # Each fold has two training subjects, and 5 epochs of 5 steps.
    assert_allclose(history.progress, np.tile(np.linspace(0, 1, 25).reshape(5, 5).mean(1), 3), atol=1e-6)
    assert_allclose(
        history[["smallest_target", "last_subject", "last_session"]], [[0.1, 1, 1]] * 15, rtol=1e-6
    )
    assert history.filter(like="_error").max(axis=None) < 1e-5


def test_a_gradient_penalty_through_stock_layers_matches_plain_jax():
    class Convolutional(nn.Module):
        n_classes: int

        @nn.compact
        def __call__(self, x, *, train):
            x = nn.avg_pool(nn.elu(nn.Conv(4, (7,))(x.swapaxes(1, 2))), (4,), (2,))
            return nn.Dense(self.n_classes)(x.mean(1))

    def penalised(outputs, batch):
        gradient = jax.grad(lambda x: batch.apply(x)[:, 0].sum())(batch.x)
        return optax.softmax_cross_entropy(outputs, batch.targets).mean() + (gradient**2).sum()

    def loss(params, x, y, _):
        def forward(x):
            return Convolutional(2).apply({"params": params}, x, train=True)

        gradient = jax.grad(lambda x: forward(x)[:, 0].sum())(x)
        return optax.softmax_cross_entropy_with_integer_labels(forward(x), y).mean() + (gradient**2).sum()

    jeeg.register("convolutional", Convolutional)
    jeeg.register_loss("penalised", penalised)
    keys = {"train__loss": "penalised", "train__optimizer": "sgd", "train__schedule": "constant"}
    before, after, steps = train_two_epochs(toy.config(model__name="convolutional", **keys))
    chex.assert_trees_all_close(after, reference_loop(loss, optax.sgd(0.1), before, steps), atol=1e-4)


def test_hooks_give_one_result_alone_vmapped_and_resumed(tmp_path, monkeypatch):
    def run(name, **keys):
        config = own_code.config("per_subject", compute__checkpoint_seconds=0, **own_code.EVERY_HOOK, **keys)
        jeeg.run(config, tmp_path / name, trials=DATA, report=False)
        tables = [pd.read_csv(tmp_path / name / file) for file in ("history.csv", "probabilities.csv")]
        return tables[0][["train_loss", "person", "size"]], tables[1].p_1

    expected = run("sharded")
    train_epoch = NetworkFit.train_epoch

    def stop_after_two_epochs(fit):
        if fit.active[0].epochs == 2:
            raise KeyboardInterrupt
        train_epoch(fit)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(NetworkFit, "train_epoch", stop_after_two_epochs)
        run("resumed")
    for found in (run("resumed"), run("vmapped", compute__devices=1, compute__group_size=2)):
        for table, expected_table in zip(found, expected, strict=True):
            assert_allclose(table, expected_table, atol=1e-5)


def module_that(call):
    class Faulty(nn.Module):
        n_classes: int

        @nn.compact
        def __call__(self, x, *, train):
            return call(self, nn.Dense(self.n_classes)(x.mean(2)))

    return Faulty


def sowing(collection, shape):
    def call(module, logits):
        module.sow(collection, "extra", jnp.zeros(shape))
        return logits

    return module_that(call)


class Deterministic(nn.Module):
    def __call__(self, x, deterministic=True):
        return x


MISTAKES = [
    (
        "loss",
        lambda logits, y, weights: 0.0,
        r"takes \(logits, y, weights\). Expected: def loss\(outputs, batch\)",
    ),
    ("loss", lambda outputs, batch: outputs[:, 0], r"shape \(16,\), not one floating-point number"),
    ("loss", lambda outputs, batch: None, "returned None"),
    ("loss", lambda outputs, batch: (outputs.sum(), {"each": outputs}), "a scalar for 'each'"),
    ("loss", lambda outputs, batch: (outputs.sum(), {"epoch": 1.0}), "cannot be named 'epoch'"),
    ("loss", lambda outputs, batch: batch.labels, r"AttributeError in .*test_hooks.py, line \d+"),
    ("loss", lambda outputs, batch: np.asarray(outputs).sum(), "TracerArrayConversionError"),
    ("optimizer", optax.sgd(0.1), "must be a function"),
    ("optimizer", lambda rate: rate, r"returned a float. Expected: def factory\(learning_rate\)"),
    ("optimizer", optax.contrib.schedule_free_adamw, "not supported"),
    ("augmentation", lambda key, x: x + np.random.randn(), "draws from np.random"),
    ("model", module_that(lambda _, logits: {"logits": logits, "name": "text"}), "only arrays"),
    ("augmentation", lambda x: x, r"Expected: def augment\(key, x\)"),
    ("augmentation", lambda key, x: x[..., 1:], r"\(16, 3, 19\), not one with the shape \(16, 3, 20\)"),
    ("model", module_that(lambda _, logits: (logits, logits)), "It gives a tuple of 2"),
    ("model", module_that(lambda _, logits: {"out": logits}), r"a dict with the keys \['out'\]"),
    ("model", module_that(lambda _, logits: logits.reshape(7)), "Faulty raised TypeError in"),
    ("model", sowing("losses", (3,)), "The sown loss 'extra' is an array"),
    ("model", sowing("aux_loss", ()), "adds values to 'aux_loss'"),
    ("model", Deterministic, r"takes 'deterministic'.* def __call__\(self, x, \*, train\)"),
]


@pytest.mark.parametrize(("kind", "code", "message"), MISTAKES)
def test_a_mistake_gets_a_short_error_before_any_compilation(kind, code, message, monkeypatch):
    monkeypatch.setattr(compile_cache, "_compile_in_parallel", None)
    register = jeeg.register if kind == "model" else getattr(jeeg, f"register_{kind}")
    key = {"model": "model", "augmentation": "augment__custom"}.get(kind, f"train__{kind}")
    with pytest.raises(jeeg.JeegError, match=message) as error:
        register("faulty", code)
        own_code.outcomes(DATA, **{key: "faulty"})
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"train__loss": "with_persn"}, "Did you mean 'with_person'"),
        ({"train__optimizer": "lionn"}, "Did you mean 'lion'"),
        ({"augment__custom": "nothing"}, "jeeg.register_augmentation"),
        ({"train__pretrain": "mask"}, "Did you mean 'masked'"),
        ({"train__freeze": "decoder"}, "The layers: encoder, head"),
        ({"train__freeze": "encoder,head"}, "no parameter to train"),
    ],
)
def test_an_unknown_name_is_refused(keys, message, tmp_path):
    with pytest.raises(jeeg.JeegError, match=message):
        jeeg.run(own_code.config(**keys), tmp_path, trials=DATA)
