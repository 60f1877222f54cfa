"""Train tiny networks as an accelerator would and as a CPU does, and print how far apart they end.

python tests/compare_backends.py [NETWORK ...]

The accelerator's form is XLA's own convolution and pooling, with vmapped groups of runs on 8 devices. The
count of devices is fixed when JAX starts, so the test of this runs it as a program.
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

DEVICES, GROUP, BATCH = 8, 2, 16
NETWORKS = runpy.run_path(str(Path(__file__).parent / "models/test_every_network.py"))
# Runs of 3 and of 4 steps share a group, and one slot stays empty.
RUNS = [
    Run(seed, 0, Fold("all", np.arange(48 + BATCH * (seed % 2)), np.arange(0), np.arange(64, 96)))
    for seed in range(DEVICES * GROUP - 1)
]


def train(case, devices, group):
    """Return what each run has after one epoch, with dropout and augmentation."""
    fields = {f"model.{key}": value for key, value in NETWORKS["TINY"].get(case, {}).items()}
    keys = {
        "train.epochs": 1,
        "train.batch_size": BATCH,
        "compute.devices": devices,
        "compute.group_size": group,
    }
    # A bias before a norm has only rounding for a gradient, and Adam would scale that up to a full step.
    keys |= {"train.clip_norm": 1e-6, "train.learning_rate": 0.01, "augment.noise": 0.1, "augment.shift": 0.1}
    settings = resolve(config.override(config.default_config(case.partition(":")[0]), fields | keys))
    fit = make_learner(settings).training(Dataset(settings.data, NETWORKS["easy_task"]()), RUNS, Context())
    assert (len(fit.placement.devices), fit.placement.group) == (devices, group)
    ends = []
    for first in range(0, len(RUNS), fit.slots.count):
        fit.admit(dict(enumerate(fit.runs[first : first + fit.slots.count])))
        fit.train_epoch()
        for slot, tracker in fit.active.items():
            state = fit.slots.state(slot)
            ends.append(
                {
                    "loss": tracker.history[:, 0],
                    "gradients": optax.tree_utils.tree_get(state.optimizer, "mu"),
                    "weights": np.concatenate(state.weights),
                    "probabilities": tracker.probabilities,
                }
            )
    return ends


def undropped(*arrays, rate, rng, attention=ops.attention, **options):
    """The forms of attention lay their weights out differently, so one key drops different ones in each."""
    return attention(*arrays, **options)


@mock.patch.object(ops, "attention", undropped)
def differences(case):
    """The largest over the runs, each as a share of the largest value of its kind."""
    with mock.patch.object(
        jax.lax, "conv_general_dilated", wraps=jax.lax.conv_general_dilated
    ) as convolution:
        plain = train(case, 1, 1)
        assert not convolution.called
        with ops.native_forms():
            native = train(case, DEVICES, GROUP)
    runs = list(zip(plain, native, strict=True))
    found = {
        key: np.max([abs(a[key] - b[key]).max() / abs(a[key]).max() for a, b in runs]) for key in plain[0]
    }
    return {"network": case, "convolves": convolution.called} | {
        key: float(f"{v:.1e}") for key, v in found.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", DEVICES)
    for name in sys.argv[1:] or NETWORKS["CASES"]:
        print(json.dumps(differences(name)), flush=True)
