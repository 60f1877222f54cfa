import dataclasses

import chex
import flax.linen as nn
import jax
import numpy as np
import optax
import pytest
import toy
from scipy.special import log_softmax

import jeeg
from jeeg.data.dataset import Dataset
from jeeg.learners.factory import resolve
from jeeg.splits import make_folds
from jeeg.training.loop import NetworkFit

DATA = toy.trials()
AUGMENTED = {
    f"augment__{key}": 0.3 for key in ("surrogate", "recombine", "noise", "shift", "channel_dropout", "mixup")
}


def first_fold(data=DATA, **keys):
    return make_folds(data, resolve(toy.config(**keys)).split, 0)[0]


def assert_same(a, b, atol=0.0):
    for run in b:
        chex.assert_trees_all_close(a[run].model, b[run].model, rtol=0, atol=atol)
        np.testing.assert_allclose(a[run].probabilities, b[run].probabilities, rtol=0, atol=atol)


def test_a_seed_is_the_same_repeated_alone_vmapped_and_streamed():
    # Unequal folds and early stopping make the runs end, and hand on their slots, at different times.
    data = DATA.take(np.arange(8, 120))
    keys = {
        "split__protocol": "cross_subject",
        "train__patience": 1,
        "train__epochs": 9,
        "train__learning_rate": 1,
    }
    together = toy.outcomes(data, seeds=range(3), **keys)
    assert len({len(outcome.history) for outcome in together.values()}) > 1
    assert not np.allclose(together[0, "1"].probabilities, together[1, "1"].probabilities)
    assert_same(together, toy.outcomes(data, seeds=range(3), **keys))
    assert_same(together, toy.outcomes(data, seeds=[2], compute__devices=1, **keys), atol=1e-4)
    assert_same(together, toy.outcomes(data, seeds=range(3), compute__group_size=3, **keys), atol=1e-4)
    assert_same(together, toy.outcomes(data, seeds=range(3), compute__memory_gb=1e-5, **keys), atol=1e-4)


def test_test_trials_leave_the_weights_unchanged():
    test, X, y = first_fold().test, DATA.X.copy(), DATA.y.copy()
    X[test], y[test] = 1e3 * X[test][::-1] + 7, np.random.default_rng(0).permutation(y[test])
    before, after = toy.outcomes(DATA), toy.outcomes(DATA.replace(X=X, y=y))
    chex.assert_trees_all_equal(before[0, "all"].model, after[0, "all"].model)


def test_held_out_trials_never_reach_an_augmented_batch():
    fold, X = first_fold(), DATA.X.copy()
    X[fold.valid], X[fold.test] = 1e6, 1e6
    keys = {"seeds": [0], "train__select": "last", **AUGMENTED}
    clean, marked = (toy.outcomes(data, **keys)[0, "all"] for data in (DATA, DATA.replace(X=X)))
    chex.assert_trees_all_equal(clean.model, marked.model)
    assert clean.history[-1, 2] != marked.history[-1, 2]  # the sentinel did reach validation


def test_noise_labels_score_at_chance(tmp_path):
    data = toy.trials(gain=1.0)
    scores = []
    for seed in range(24):  # new labels each time, so that the luck of one test set averages out
        noisy = data.replace(y=np.random.default_rng(seed).permutation(data.y))
        outcome = toy.outcomes(noisy, seeds=(seed, 99))[seed, "all"]
        scores.append(np.mean(outcome.probabilities[0].argmax(1) == noisy.y[data.session == "2"]))
    assert abs(np.mean(scores) - 0.5) < 3 * 0.5 / np.sqrt(24 * 60)


@pytest.mark.parametrize("optimizer", ["adamw", "adam"])
def test_the_loop_equals_a_plain_optax_loop(optimizer):
    keys = {"optimizer": optimizer, "weight_decay": 0.3, "label_smoothing": 0.2, "class_weights": (1, 3)}
    keys |= {"select": "last", "epochs": 3, "average": 0.5 * (optimizer == "adam")}
    config = resolve(toy.config(model__dropout=0, **{f"train__{key}": value for key, value in keys.items()}))
    fitting = toy.training(config, DATA, first_fold())
    (run,) = fitting.runs
    fitting.admit({0: run})
    variables, tracker = fitting.network.unpack(fitting.slots.state(0).weights), fitting.active[0]
    batches = []
    for _ in range(3):
        batches += list(tracker.batches())
        fitting.train_epoch()
    assert all(set(np.ravel(batches[i : i + 3])) == set(run.fold.train) for i in (0, 3, 6))

    rate = optax.cosine_decay_schedule(0.1, len(batches))
    plain = optax.adamw(rate, weight_decay=0.3)
    if optimizer == "adam":
        plain = optax.chain(optax.add_decayed_weights(0.3), optax.adam(rate))

    def loss(params, stats, x, y):
        logits, stats = toy.Toy(2, 0).apply({"params": params, **stats}, x, train=True, mutable="batch_stats")
        losses = optax.softmax_cross_entropy(logits, 0.8 * jax.nn.one_hot(y, 2) + 0.1)
        return (losses * (1 + 2 * y)).sum() / (1 + 2 * y).sum(), stats

    @jax.jit
    def step(params, stats, state, x, y):
        gradient, stats = jax.grad(loss, has_aux=True)(params, stats, x, y)
        updates, state = plain.update(gradient, state, params)
        return optax.apply_updates(params, updates), stats, state

    params = variables.pop("params")
    carry, path = (params, variables, plain.init(params)), []
    for index in batches:
        carry = step(*carry, run.scaling.apply(DATA.X[index]), DATA.y[index])
        path.append({"params": carry[0], **carry[1]})
    shares = (1 - 1 / 4.5) ** np.arange(9)[::-1] if keys["average"] else np.arange(9) == 8
    expected = jax.tree.map(lambda *steps: np.average(steps, 0, shares), *path)
    chex.assert_trees_all_close(fitting.network.unpack(fitting.slots.scored(0)), expected, atol=1e-5)


def test_the_best_epoch_is_kept_and_patience_counts_from_it():
    data = toy.trials(gain=1.1)
    outcome = toy.outcomes(data, train__epochs=40, train__patience=3, train__learning_rate=0.5)[0, "all"]
    losses, fold = outcome.history[:, 2], first_fold(data)
    assert len(losses) == losses.argmin() + 1 + 3 < 40
    train = data.X[fold.train]
    x = (data.X[fold.valid] - train.mean((0, 2))[:, None]) / train.std((0, 2))[:, None]
    logits = np.asarray(toy.Toy(2).apply(outcome.model, x, train=False))
    assert -log_softmax(logits, 1)[np.arange(len(x)), data.y[fold.valid]].mean() == pytest.approx(
        losses.min(), 1e-4
    )


@pytest.mark.parametrize(
    ("schedule", "after_warmup"),
    [("constant", lambda d: 1), ("linear", lambda d: 1 - d), ("step", lambda d: 0.1 ** int(3 * d))],
)
def test_schedules(schedule, after_warmup):
    keys = {"train__schedule": schedule, "train__warmup": 0.25, "train__epochs": 8}
    rates = toy.outcomes(DATA, seeds=[0], **keys)[0, "all"].history[:, 4]
    expected = [(s + 1) / 7 if s < 6 else after_warmup((s - 6) / 18) for s in range(2, 24, 3)]
    np.testing.assert_allclose(rates, 0.1 * np.array(expected), rtol=1e-5)


@pytest.mark.parametrize("kind", ["fewer than a batch", "flat channel", "one target in eight"])
def test_awkward_data_train_and_every_test_trial_is_scored_once(kind, tmp_path):
    data = toy.trials(24, gain=4) if kind == "fewer than a batch" else toy.trials(gain=4)
    if kind == "flat channel":
        data.X[:, 2] = 3.0
    if kind == "one target in eight":
        data = data.take((data.y == 0) | (np.arange(120) % 14 == 1))
    config = toy.config(train__class_weights="balanced", train__epochs=20, split__validation=0)
    results = jeeg.run(config, tmp_path, trials=data, report=False)
    scored = jeeg.files.read_csv(tmp_path / "probabilities.csv").query("seed == 1").trial
    assert sorted(scored) == list(np.flatnonzero(data.session == "2"))
    assert results.n_test.sum() == 2 * len(scored)
    assert results.balanced_accuracy.mean() > 0.9


def test_a_subject_with_one_class_has_no_auc(tmp_path):
    data = DATA.take((DATA.subject != "2") | (DATA.y == 0))
    results = jeeg.run(toy.config(split__protocol="cross_subject"), tmp_path, trials=data, report=False)
    assert (results.roc_auc.isna() == (results.subject == "2")).all()
    assert (results.note.str.contains("one class") == (results.subject == "2")).all()


def test_one_seed_diverges_and_the_others_finish(tmp_path, monkeypatch):
    from jeeg.cli.train import summary

    def with_one_broken(network, config, trials, runs):
        scaling = runs[1].scaling
        runs[1] = dataclasses.replace(runs[1], scaling=scaling._replace(gain=scaling.gain * 1e30))
        return NetworkFit(network, config, trials, runs)

    config = toy.config(seeds=4, compute__group_size=2)
    healthy = jeeg.run(config, tmp_path / "healthy", trials=DATA, report=False).query("seed != 1")
    monkeypatch.setattr("jeeg.learners.network.NetworkFit", with_one_broken)
    results = jeeg.run(config, tmp_path / "broken", trials=DATA, report=False)
    assert ((results.status == "failed") == (results.seed == 1)).all()
    assert results.query("seed == 1").accuracy.isna().all()
    assert results.query("seed != 1").accuracy.tolist() == healthy.accuracy.tolist()
    text = summary(tmp_path / "broken", results)
    assert "left out of the means: seed 1 (diverged" in text
    assert f"{healthy.accuracy.mean():.3f}" in text


def test_one_trace_serves_all_folds_and_learning_rates():
    traces = []

    class Counted(nn.Module):
        n_classes: int

        @nn.compact
        def __call__(self, x, *, train):
            traces.append(train and len(x) == 16)
            return nn.Dense(self.n_classes)(x.mean(2))

    jeeg.register("counted", Counted)
    for rate, count in ((0.1, 120), (0.2, 100)):
        keys = {"model__name": "counted", "split__protocol": "cross_subject", "train__learning_rate": rate}
        assert len(toy.outcomes(DATA.take(np.arange(count)), **keys)) == 6
    assert sum(traces) == 1


def test_a_module_with_flaxs_own_layers_trains_outside_a_compiled_loop():
    class Stock(nn.Module):
        n_classes: int

        @nn.compact
        def __call__(self, x, *, train):
            x = nn.BatchNorm(not train, momentum=0.5)(nn.Conv(4, (3,))(x.swapaxes(1, 2)))
            return nn.Dense(self.n_classes)(nn.Dropout(0.1, deterministic=not train)((x**2).mean(1)))

    jeeg.register("stock", Stock)
    config = resolve(toy.config(model__name="stock", train__epochs=10))
    fitting = toy.training(config, DATA, first_fold())
    assert fitting.placement.batches == 1
    ((run, outcome, _),) = fitting.outcomes()
    assert np.mean(outcome.probabilities[0].argmax(1) == DATA.y[run.fold.test]) > 0.8


def test_too_short_a_trial_gives_both_lengths_and_does_not_block_the_folder(tmp_path):
    with pytest.raises(jeeg.JeegError, match="have 20 samples, but this model needs at least 99"):
        jeeg.run(jeeg.default_config("shallow"), tmp_path, trials=DATA)
    assert len(jeeg.run(toy.config(), tmp_path, trials=DATA, report=False)) == 6


def test_validation_scores_ignore_the_test_trials():
    from jeeg.runs.runner import validation_score

    X = DATA.X.copy()
    X[DATA.session == "2"] = 0
    config = resolve(toy.config())
    scores = [
        validation_score(config, Dataset(config.data, data), "roc_auc") for data in (DATA, DATA.replace(X=X))
    ]
    assert scores[0] == scores[1] > 0.9
