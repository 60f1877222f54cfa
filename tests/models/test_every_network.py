"""What every registered network must do. Each is made tiny, and compiled once."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.traverse_util import flatten_dict

from jeeg import JeegError, Trials, config, ops
from jeeg.data.dataset import Shape
from jeeg.data.preprocessing.scaling import Scaler
from jeeg.learners import registry
from jeeg.learners.factory import make_learner, resolve
from jeeg.models.base import check_shapes
from jeeg.models.shapes import abstract_variables
from jeeg.ops.random import make_key
from jeeg.splits import Fold
from jeeg.training.checkpoints import load_tree, save_tree
from jeeg.training.flat_network import Weights
from jeeg.training.step import Examples, Trainer
from jeeg.training.task import Task
from jeeg.training.tracker import Tracker

ENCODER = {"layers": 1, "heads": 2}
SHALLOW = {"filters": 4, "taps": 3, "pool": (4, 4)}
CONFORMER = {**SHALLOW, **ENCODER, "head": (8, 8), "head_dropout": (0, 0)}
DEEP4 = {"filters": (4, 4, 4, 4), "taps": 2, "pool": 1}
TOKENS = {**ENCODER, "pool": 2, "window": 3, "stride": 3, "width": 4}
RNN = {"layers": 2, "width": 8}
STACK = {"filters": (4,), "taps": (3,), "steps": 4, "width": 4}
TINY = {
    "shallow": SHALLOW,
    "collapsed_shallow": SHALLOW,
    "conformer": CONFORMER,
    "collapsed_conformer": CONFORMER,
    "conformer:graph": {**CONFORMER, "graph": "before", "elu_first": True, "head": ()},
    "eegnet": {"filters": 2, "taps": (4, 2), "pools": (4, 2), "momentum": 0.2},
    "deep4": DEEP4,
    "collapsed_deep4": DEEP4,
    "atcnet": {"filters": 2, "taps": (4, 2), "pools": (2, 2), "windows": 2, "causal_blocks": 1},
    "ctnet": {"filters": 2, "taps": (5, 3), "pools": (2, 2), "layers": 1, "heads": 2},
    "tcformer": {
        "filters": 2,
        "taps": (3, 4),
        "second_taps": 3,
        "pools": (2, 3),
        "width": 4,
        "heads": 2,
        "shared_heads": 1,
        "causal_blocks": 1,
    },
    "eegtcnet": {"filters": 2, "taps": (5, 3), "pools": (2, 3), "causal_filters": 6},
    "fbcnet": {"edges": (2, 8, 20), "filters": 2, "windows": 2},
    "transformer_only": ENCODER,
    "permutation_transformer": TOKENS,
    "updown_transformer": TOKENS,
    "graphformer": {**ENCODER, "blocks": 1, "pool": (4, 4)},
    "graphformer:power": {
        **ENCODER,
        "nodes": "power",
        "directed": False,
        "blocks": 2,
        "span": 0.25,
        "width": 4,
    },
    "ordinal_former": {**ENCODER, "delays": (0.02, 0.04), "span": 0.125, "width": 4},
    "tst": {**ENCODER, "width": 4, "hidden": 4, "max_steps": 6},
    "lstm": RNN,
    "fcn": {"filters": (4, 4, 4), "taps": (3, 2, 1)},
    "vanilla_cnn": {"filters": (4, 4, 4), "groups": 2, "taps": (4, 2), "pools": (4, 2)},
    "resnet": {"filters": 4, "taps": 4, "blocks": (4,), "pool": 2},
    "cnn_lstm": {"filters": (4,), "taps": 3, "layers": 1, "width": 4},
    "vit": {**ENCODER, "filters": (4, 4), "groups": 2, "taps": 4, "width": 8, "hidden": 4},
    "vanilla_rnn": RNN,
    "patch_transformer": {**ENCODER, "patch": 6, "width": 8},
    "conv4": STACK,
    "conv3_lstm": STACK,
    "conv4_lstm2": STACK,
    "wavenet_gru": {"blocks": 2, "filters": 4, "width": 4},
    "conv3d_gru": {"grid": 3, "filters": (4,), "taps": 3, "width": 4},
    "rnn4": {"width": 8},
}
BUILT_IN_NETWORKS = [name for name in registry.BUILT_IN if registry.entry(name).target.startswith("models.")]
# A case is a registry name, or `name:variant`. A network that TINY lacks is tested at its default size.
CASES = [*TINY, *(name for name in BUILT_IN_NETWORKS if name not in TINY)]
every_network = pytest.mark.parametrize("case", CASES)

CHANNELS = ("C3", "Cz", "C4")
SAMPLES = 24
SFREQ = 64.0
STEPS = 60
BATCH = 16


@functools.cache
def easy_task():
    """One class has a slow rhythm on C3, and the other a fast one on C4."""
    y = np.arange(96) % 2
    X = 0.3 * np.random.default_rng(0).normal(size=(96, 3, SAMPLES))
    X[np.arange(96), 2 * y] += 2 * np.sin(np.outer(0.3 + y, np.arange(SAMPLES)))
    return Trials(X, y, SFREQ, ch_names=CHANNELS)


def model_name(case):
    return case.partition(":")[0]


def build_tiny(case):
    return registry.build(model_name(case), TINY.get(case), n_classes=2, sfreq=SFREQ)


FIRST = np.zeros(BATCH, np.int32)  # the subject and the session of each trial of a batch


def make_trainer_and_jobs(case, *, dropout):
    """Return a trainer for the easy task, and the jobs of two seeds."""
    name = model_name(case)
    trials = easy_task()
    fields = dict(TINY.get(case, {}))
    if not dropout:
        fields |= {key: 0 for key in ("dropout", "attention_dropout") if key in registry.entry(name).fields}
    keys = {f"model.{key}": value for key, value in fields.items()}
    keys |= {"train.learning_rate": 0.02, "train.epochs": STEPS * BATCH // 64}
    settings = resolve(config.override(config.default_config(name), keys))

    train = settings.train
    network = make_learner(settings).network(Shape.of(trials))
    trainer = Trainer.from_config(network, settings, trials)
    fold = Fold("all", np.arange(64), np.arange(0), np.arange(64, 96))
    tasks = [Task(seed, 0, fold, Scaler(trials.X, "zscore").fit(fold.train)) for seed in range(2)]
    return trainer, [Tracker(task, trials.y, trials.target_type, train, BATCH).constants() for task in tasks]


@every_network
def test_learns_with_vmapped_seeds_and_restores_from_a_checkpoint(case, tmp_path):
    trainer, jobs = make_trainer_and_jobs(case, dropout=False)
    trials = easy_task()
    index = np.arange(STEPS * BATCH).reshape(STEPS, BATCH) % 64

    def train(job):
        def step(state, batch):
            return trainer.step(state, job, Examples(*batch, FIRST, FIRST))

        state, logs = jax.lax.scan(step, trainer.init(job), (trials.X[index], trials.y[index]))
        return state, logs, trainer.predict(state.weights, job, trials.X[64:])

    jobs = jax.tree.map(lambda *leaves: np.stack(leaves), *jobs)
    program = jax.jit(jax.vmap(train)).lower(jobs)
    # On a CPU, these operations are many times slower inside a loop, or slow to compile.
    assert not re.findall(r"stablehlo\.convolution|select_and_scatter|threefry", program.as_text())
    state, logs, logits = jax.device_get(program.compile()(jobs))

    assert np.isfinite(logs).all()
    assert ((logits.argmax(-1) == trials.y[64:]).mean(1) >= 0.9).all()
    assert not np.allclose(logits[0], logits[1])  # the two seeds

    # Adam's second moment is the mean square of each parameter's gradient.
    squares = optax.tree_utils.tree_get(state.optimizer, "nu").sum(0)
    weights = Weights(state.weights.params[0], state.weights.stats[0])
    assert np.isfinite(squares).all()
    named = flatten_dict(trainer.network.unpack(weights._replace(params=squares))["params"], sep="/")
    # These biases have no gradient, as the next batch norm subtracts them. braindecode has them too.
    cancelled = re.compile(r"stem(_\d)?/BatchNorm_0/bias|(stem/)?spatial_bias|stem/bias")
    without_gradient = [name for name, leaf in named.items() if not leaf.any()]
    assert all(cancelled.fullmatch(name) and case != "collapsed_shallow" for name in without_gradient), (
        without_gradient
    )

    save_tree(tmp_path / "model", trainer.network.unpack(weights))
    for found, saved in zip(trainer.network.pack(load_tree(tmp_path / "model")), weights, strict=True):
        np.testing.assert_array_equal(found, saved)


@every_network
def test_the_training_step_lowers_for_cuda_and_tpu(case):
    trainer, (job, _) = make_trainer_and_jobs(case, dropout=True)
    trials = easy_task()
    state = jax.eval_shape(trainer.init, job)
    leaves, structure = jax.tree.flatten(
        (state, job, Examples(trials.X[:BATCH], trials.y[:BATCH], FIRST, FIRST))
    )
    step = jax.jit(lambda *leaves: jax.tree.leaves(trainer.step(*structure.unflatten(leaves))))
    with ops.force_xla_ops():
        exported = jax.export.export(step, platforms=("cuda", "tpu"))(*leaves)
    assert exported.platforms == ("cuda", "tpu")
    assert [a.shape for a in exported.out_avals[:-1]] == [a.shape for a in jax.tree.leaves(state)]


@pytest.mark.parametrize("name", [case for case in CASES if ":" not in case])
def test_default_network_accepts_any_montage_and_has_the_documented_parameter_count(name):
    module = registry.build(name, n_classes=4, sfreq=250.0)

    def init(x):
        return module.init_with_output(make_key(np.zeros(2, np.uint32)), x, train=False)

    (any_number,) = jax.export.symbolic_shape("n")  # an exported model takes any number of trials
    parameter_counts = {}
    for trials, channels in ((any_number, 3), (1, 22), (1, 64)):
        logits, variables = jax.eval_shape(init, jax.ShapeDtypeStruct((trials, channels, 1000), jnp.float32))
        assert (logits.shape, logits.dtype) == ((trials, 4), jnp.float32)
        parameter_counts[channels] = sum(leaf.size for leaf in jax.tree.leaves(variables["params"]))
    table = (Path(__file__).parents[2] / "docs/models.md").read_text(encoding="utf-8")
    documented = re.search(rf"^\| `{name}` \|[^|]*\| ([\d,]+) ", table, re.MULTILINE)[1]
    assert documented == f"{parameter_counts[22]:,}"


ANY_LENGTH = {"transformer_only", "tst", "lstm", "fcn", "vanilla_rnn", "conv4", "conv4_lstm2", "rnn4"}


@every_network
def test_error_for_short_trials_names_the_minimum_length(case):
    module = build_tiny(case)
    min_samples = 1
    if case not in ANY_LENGTH:
        with pytest.raises(JeegError, match=r"have 1 samples, but this model needs at least \d+") as error:
            abstract_variables(module, 3, 1)
        min_samples = int(re.search(r"least (\d+)", str(error.value))[1])
    assert all(leaf.size for leaf in jax.tree.leaves(abstract_variables(module, 3, min_samples)["params"]))


@every_network
def test_input_of_the_wrong_rank_or_dtype_is_refused(case):
    module = build_tiny(case)
    for x in (np.zeros((3, SAMPLES), "f"), np.zeros((2, 1, 3, SAMPLES), "f"), np.zeros((2, 3, SAMPLES), int)):
        with pytest.raises(AssertionError, match=r"takes \(trial, channel, sample\) signals of floats"):
            module.apply({}, x, train=False)


@pytest.mark.parametrize("logits", [np.zeros((4, 3), "f"), np.zeros((1, 2), "f"), np.zeros((4, 2), int)])
def test_logits_of_the_wrong_shape_or_dtype_are_refused(logits):
    call = check_shapes(lambda module, x, train: logits)
    with pytest.raises(AssertionError, match=r"must give \(trial, class\) logits"):
        call(registry.build("shallow", n_classes=2), np.zeros((4, 3, SAMPLES), "f"), train=False)
