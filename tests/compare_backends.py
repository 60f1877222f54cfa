"""Train tiny networks as an accelerator would and as a CPU does, and print how much the results differ.

python tests/compare_backends.py [NETWORK ...]

An accelerator uses XLA's own convolution and pooling, with vmapped groups of runs, here on 8 devices. The
number of devices is fixed when JAX starts, so the test of this runs it as a separate program.
"""

import json
import runpy
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import optax

from jeeg import config, ops
from jeeg.data.dataset import Dataset
from jeeg.learners.base import Context
from jeeg.learners.factory import make_learner, resolve
from jeeg.splits import Fold, Run

N_DEVICES = 8
GROUP_SIZE = 2
BATCH_SIZE = 16
NETWORKS = runpy.run_path(str(Path(__file__).parent / "models/test_every_network.py"))
# Runs of 3 and of 4 steps share a group, and one slot stays empty.
RUNS = [
    Run(seed, 0, Fold("all", np.arange(48 + BATCH_SIZE * (seed % 2)), np.arange(0), np.arange(64, 96)))
    for seed in range(N_DEVICES * GROUP_SIZE - 1)
]


def train_one_epoch(case, n_devices, group_size):
    """Return each run's loss, gradients, weights and test probabilities, with dropout and augmentation."""
    keys = {f"model.{key}": value for key, value in NETWORKS["TINY"].get(case, {}).items()}
    keys |= {
        "train.epochs": 1,
        "train.batch_size": BATCH_SIZE,
        "train.learning_rate": 0.01,
        # The gradient of a bias before a norm is only rounding error, which Adam would scale to a full step.
        "train.clip_norm": 1e-6,
        "augment.noise": 0.1,
        "augment.shift": 0.1,
        "compute.devices": n_devices,
        "compute.group_size": group_size,
    }
    model, _, _ = case.partition(":")
    settings = resolve(config.override(config.default_config(model), keys))
    fit = make_learner(settings).training(Dataset(settings.data, NETWORKS["easy_task"]()), RUNS, Context())
    assert len(fit.placement.devices) == n_devices
    assert fit.placement.group_size == group_size

    results = []
    for first in range(0, len(RUNS), fit.slots.count):
        fit.admit(dict(enumerate(fit.runs[first : first + fit.slots.count])))
        fit.train_epoch()
        for slot, tracker in fit.active.items():
            state = fit.slots.state(slot)
            results.append(
                {
                    "loss": tracker.history[:, 0],
                    "gradients": optax.tree_utils.tree_get(state.optimizer, "mu"),
                    "weights": np.concatenate(state.weights),
                    "probabilities": tracker.probabilities,
                }
            )
    return results


def attention_without_dropout(*arrays, rate, rng, attention=ops.attention, **options):
    """Replace `ops.attention`, whose implementations drop different weights for the same key."""
    return attention(*arrays, **options)


@mock.patch.object(ops, "attention", attention_without_dropout)
def differences(case):
    """Return the largest difference of each quantity over the runs, relative to its largest value."""
    with mock.patch.object(jax.lax, "conv_general_dilated", wraps=jax.lax.conv_general_dilated) as xla_conv:
        as_on_cpu = train_one_epoch(case, n_devices=1, group_size=1)
        assert not xla_conv.called
        with ops.force_xla_ops():
            as_on_accelerator = train_one_epoch(case, N_DEVICES, GROUP_SIZE)

    row = {"network": case, "calls_xla_conv": xla_conv.called}
    pairs = list(zip(as_on_cpu, as_on_accelerator, strict=True))
    for name in as_on_cpu[0]:
        largest = np.max([abs(a[name] - b[name]).max() / abs(a[name]).max() for a, b in pairs])
        row[name] = float(f"{largest:.1e}")
    return row


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", N_DEVICES)
    for network in sys.argv[1:] or NETWORKS["CASES"]:
        print(json.dumps(differences(network)), flush=True)
