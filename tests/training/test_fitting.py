import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import toy
from scipy.special import log_softmax

import jeeg
from jeeg.data.dataset import Dataset
from jeeg.learners.factory import resolve
from jeeg.splits import make_folds
from jeeg.targets import Classification
from jeeg.training import program
from jeeg.training.loop import NetworkFit

DATA = toy.trials()
AUGMENTED = {
    f"augment__{key}": 0.3 for key in ("surrogate", "recombine", "noise", "shift", "channel_dropout", "mixup")
}


def first_fold(data=DATA, **keys):
    return make_folds(data, resolve(toy.config(**keys)).split, 0)[0]


def assert_same_outcomes(a, b, atol=0.0):
    for run in b:
        chex.assert_trees_all_close(a[run].model, b[run].model, rtol=0, atol=atol)
        np.testing.assert_allclose(a[run].probabilities, b[run].probabilities, rtol=0, atol=atol)


def test_a_seed_gives_the_same_result_repeated_alone_vmapped_and_streamed():
    # Unequal folds and early stopping make the runs end, and free their slots, at different times.
    data = DATA.take(np.arange(8, 120))
    keys = {
        "split__protocol": "cross_subject",
        "train__patience": 1,
        "train__epochs": 9,
        "train__learning_rate": 1,
    }
    in_parallel = toy.outcomes(data, seeds=range(3), **keys)
    assert len({len(outcome.history) for outcome in in_parallel.values()}) > 1
    assert not np.allclose(in_parallel[0, "1"].probabilities, in_parallel[1, "1"].probabilities)
    assert_same_outcomes(in_parallel, toy.outcomes(data, seeds=range(3), **keys))
    assert_same_outcomes(in_parallel, toy.outcomes(data, seeds=[2], compute__devices=1, **keys), atol=1e-4)
    assert_same_outcomes(
        in_parallel, toy.outcomes(data, seeds=range(3), compute__group_size=3, **keys), atol=1e-4
    )
    assert_same_outcomes(
        in_parallel, toy.outcomes(data, seeds=range(3), compute__memory_gb=1e-5, **keys), atol=1e-4
    )


def test_test_trials_leave_the_weights_unchanged():
    test = first_fold().test
    X = DATA.X.copy()
    y = DATA.y.copy()
    X[test], y[test] = 1e3 * X[test][::-1] + 7, np.random.default_rng(0).permutation(y[test])
    before = toy.outcomes(DATA)
    after = toy.outcomes(DATA.replace(X=X, y=y))
    chex.assert_trees_all_equal(before[0, "all"].model, after[0, "all"].model)


def test_held_out_trials_never_reach_an_augmented_batch():
    fold = first_fold()
    X = DATA.X.copy()
    X[fold.valid], X[fold.test] = 1e6, 1e6
    keys = {"seeds": [0], "train__select": "last", **AUGMENTED}
    clean, contaminated = (toy.outcomes(data, **keys)[0, "all"] for data in (DATA, DATA.replace(X=X)))
    chex.assert_trees_all_equal(clean.model, contaminated.model)
    assert clean.history[-1, 2] != contaminated.history[-1, 2]  # the sentinel did reach validation


def test_random_labels_score_at_chance(tmp_path):
    data = toy.trials(gain=1.0)
    scores = []
    for seed in range(24):  # new labels each time, so that the luck of one test set averages out
        noisy = data.replace(y=np.random.default_rng(seed).permutation(data.y))
        outcome = toy.outcomes(noisy, seeds=(seed, 99))[seed, "all"]
        scores.append(np.mean(outcome.probabilities[0].argmax(1) == noisy.y[data.session == "2"]))
    standard_error = 0.5 / np.sqrt(24 * 60)  # 24 test sets of 60 trials
    assert abs(np.mean(scores) - 0.5) < 3 * standard_error


@pytest.mark.parametrize("optimizer", ["adamw", "adam"])
def test_training_matches_a_reference_optax_loop(optimizer):
    keys = {"optimizer": optimizer, "weight_decay": 0.3, "label_smoothing": 0.2, "class_weights": (1, 3)}
    keys |= {"select": "last", "epochs": 3, "average": 0.5 if optimizer == "adam" else 0}
    config = resolve(toy.config(model__dropout=0, **{f"train__{key}": value for key, value in keys.items()}))
    fitting = toy.training(config, DATA, first_fold())
    (run,) = fitting.runs
    fitting.admit({0: run})
    variables = fitting.network.unpack(fitting.slots.state(0).weights)
    tracker = fitting.active[0]
    batches = []
    for _ in range(3):
        batches += list(tracker.batches())
        fitting.train_epoch()
    assert all(set(np.ravel(batches[i : i + 3])) == set(run.fold.train) for i in (0, 3, 6))

    rate = optax.cosine_decay_schedule(0.1, len(batches))
    reference = optax.adamw(rate, weight_decay=0.3)
    if optimizer == "adam":
        reference = optax.chain(optax.add_decayed_weights(0.3), optax.adam(rate))

    def loss(params, stats, x, y):
        logits, stats = toy.Toy(2, 0).apply({"params": params, **stats}, x, train=True, mutable="batch_stats")
        losses = optax.softmax_cross_entropy(logits, 0.8 * jax.nn.one_hot(y, 2) + 0.1)
        trial_weights = jnp.where(y == 1, 3, 1)
        return (losses * trial_weights).sum() / trial_weights.sum(), stats

    @jax.jit
    def step(params, stats, state, x, y):
        gradient, stats = jax.grad(loss, has_aux=True)(params, stats, x, y)
        updates, state = reference.update(gradient, state, params)
        return optax.apply_updates(params, updates), stats, state

    params = variables.pop("params")
    carry = (params, variables, reference.init(params))
    trajectory = []
    for index in batches:
        carry = step(*carry, run.scaling.apply(DATA.X[index]), DATA.y[index])
        trajectory.append({"params": carry[0], **carry[1]})
    steps_ago = np.arange(len(batches))[::-1]
    if keys["average"]:
        step_weights = (1 - 1 / (keys["average"] * len(batches))) ** steps_ago
    else:
        step_weights = steps_ago == 0
    expected = jax.tree.map(lambda *steps: np.average(steps, axis=0, weights=step_weights), *trajectory)
    chex.assert_trees_all_close(fitting.network.unpack(fitting.slots.eval_weights(0)), expected, atol=1e-5)


def test_the_best_epoch_is_kept_and_patience_counts_from_it():
    data = toy.trials(gain=1.1)
    outcome = toy.outcomes(data, train__epochs=40, train__patience=3, train__learning_rate=0.5)[0, "all"]
    losses = outcome.history[:, 2]
    fold = first_fold(data)
    best_epoch = losses.argmin() + 1
    assert len(losses) == best_epoch + 3
    assert len(losses) < 40
    train = data.X[fold.train]
    x = (data.X[fold.valid] - train.mean((0, 2))[:, None]) / train.std((0, 2))[:, None]
    logits = np.asarray(toy.Toy(2).apply(outcome.model, x, train=False))
    valid_loss = -log_softmax(logits, axis=1)[np.arange(len(x)), data.y[fold.valid]].mean()
    assert valid_loss == pytest.approx(losses.min(), rel=1e-4)


@pytest.mark.parametrize(
    ("schedule", "after_warmup"),
    [("constant", lambda d: 1), ("linear", lambda d: 1 - d), ("step", lambda d: 0.1 ** int(3 * d))],
)
def test_learning_rate_schedules(schedule, after_warmup):
    keys = {"train__schedule": schedule, "train__warmup": 0.25, "train__epochs": 8}
    rates = toy.outcomes(DATA, seeds=[0], **keys)[0, "all"].history[:, 4]
    # 24 steps, of which 6 warm up. The history has the last of each epoch's 3 steps.
    expected = [(step + 1) / 7 if step < 6 else after_warmup((step - 6) / 18) for step in range(2, 24, 3)]
    np.testing.assert_allclose(rates, 0.1 * np.array(expected), rtol=1e-5)


@pytest.mark.parametrize("case", ["fewer than a batch", "flat channel", "one target in eight"])
def test_edge_case_data_train_and_every_test_trial_is_scored_once(case, tmp_path):
    data = toy.trials(24, gain=4) if case == "fewer than a batch" else toy.trials(gain=4)
    if case == "flat channel":
        data.X[:, 2] = 3.0
    if case == "one target in eight":
        data = data.take((data.y == 0) | (np.arange(120) % 14 == 1))
    config = toy.config(train__class_weights="balanced", train__epochs=20, split__validation=0)
    results = jeeg.run(config, tmp_path, trials=data, report=False)
    scored = jeeg.files.read_csv(tmp_path / "probabilities.csv").query("seed == 1").trial
    assert sorted(scored) == list(np.flatnonzero(data.session == "2"))
    assert results.n_test.sum() == 2 * len(scored)
    assert results.balanced_accuracy.mean() > 0.9


def test_a_subject_with_one_class_makes_the_auc_pooled(tmp_path):
    data = DATA.take((DATA.subject != "2") | (DATA.y == 0))
    results = jeeg.run(toy.config(split__protocol="cross_subject"), tmp_path, trials=data, report=False)
    assert set(results.level) == {"pooled"}
    assert results.roc_auc.notna().all()
    assert (results.groupby("seed").roc_auc.nunique() == 1).all()


def test_one_seed_diverges_and_the_others_finish(tmp_path, monkeypatch):
    from jeeg.cli.train import summary

    def with_one_broken(trainer, config, trials, runs):
        runs[1].scaling.gain[:] *= 1e30
        return NetworkFit(trainer, config, trials, runs)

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


def test_one_compilation_serves_all_folds_learning_rates_and_class_names(monkeypatch):
    compilations = []
    compile_or_load = program.compile_or_load
    monkeypatch.setattr(
        program, "compile_or_load", lambda *given: compilations.append(1) or compile_or_load(*given)
    )

    class Counted(nn.Module):
        n_classes: int

        @nn.compact
        def __call__(self, x, *, train):
            return nn.Dense(self.n_classes)(x.mean(2))

    jeeg.register("counted", Counted)
    for rate, count in ((0.1, 120), (0.2, 100)):
        keys = {"model__name": "counted", "split__protocol": "cross_subject", "train__learning_rate": rate}
        assert len(toy.outcomes(DATA.take(np.arange(count)), **keys)) == 6
    renamed = DATA.replace(classes=("left", "right"))
    assert renamed.classes != DATA.classes
    assert len(toy.outcomes(renamed, **keys)) == 6
    assert len(compilations) == 1


def test_the_step_uses_the_loss_and_the_encoding_of_the_target_type(monkeypatch):
    class Linear(nn.Module):
        n_classes: int

        @nn.compact
        def __call__(self, x, *, train):
            return nn.Dense(self.n_classes)(x.mean(2))

    monkeypatch.setattr(Classification, "encode", lambda self, y, dtype: jnp.full((len(y), 2), 7, dtype))
    monkeypatch.setattr(Classification, "loss", lambda self, logits, targets, *_: targets.mean())
    jeeg.register("linear_toy", Linear)
    history = toy.outcomes(DATA, seeds=[0], model__name="linear_toy")[0, "all"].history
    np.testing.assert_allclose(history[:, 0], 7)


def test_a_module_with_flax_convolutions_trains_inside_the_compiled_loop():
    class FlaxLayers(nn.Module):
        n_classes: int

        @nn.compact
        def __call__(self, x, *, train):
            x = nn.BatchNorm(not train, momentum=0.5)(nn.Conv(4, (3,))(x.swapaxes(1, 2)))
            return nn.Dense(self.n_classes)(nn.Dropout(0.1, deterministic=not train)((x**2).mean(1)))

    jeeg.register("stock", FlaxLayers)
    config = resolve(toy.config(model__name="stock", train__epochs=10))
    fitting = toy.training(config, DATA, first_fold())
    assert fitting.placement.batches_per_call > 1
    ((run, outcome, _),) = fitting.outcomes()
    assert np.mean(outcome.probabilities[0].argmax(1) == DATA.y[run.fold.test]) > 0.8


def test_too_short_trials_raise_with_both_lengths_and_leave_the_folder_usable(tmp_path):
    with pytest.raises(jeeg.JeegError, match="have 20 samples, but this model needs at least 99"):
        jeeg.run(jeeg.default_config("shallow"), tmp_path, trials=DATA)
    assert len(jeeg.run(toy.config(), tmp_path, trials=DATA, report=False)) == 6


def test_validation_scores_ignore_the_test_trials():
    from jeeg.runs.validation import validation_score

    X = DATA.X.copy()
    X[DATA.session == "2"] = 0
    config = resolve(toy.config())
    scores = [
        validation_score(config, Dataset(config.data, data), "roc_auc") for data in (DATA, DATA.replace(X=X))
    ]
    assert scores[0] == scores[1]
    assert scores[0] > 0.9
