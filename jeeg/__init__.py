"""jeeg: is model A really better than model B on my EEG?

`load` reads recordings as `Trials`, `run` trains and scores a config, `compare` tests the difference between
results, and `load_model` predicts with what was trained. `EEGClassifier` and `EEGRegressor` offer the same
models to scikit-learn. docs/api.md has examples, and runs/runner.py is the place to start reading the code.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jeeg import compat

if TYPE_CHECKING:
    from jeeg.config import default_config, load_config
    from jeeg.data.loading import load
    from jeeg.errors import JeegError
    from jeeg.estimator import EEGClassifier, EEGRegressor
    from jeeg.learners.registry import register
    from jeeg.ops.patterns import ordinal_tokens, updown_tokens
    from jeeg.runs.importance import explain_model
    from jeeg.runs.loading import load_model
    from jeeg.runs.runner import run
    from jeeg.runs.split_table import make_splits
    from jeeg.stats.custom_metrics import register_metric
    from jeeg.studies.compare import compare
    from jeeg.temporal.decoding import decode_over_time
    from jeeg.training.augmentation import register_augmentation
    from jeeg.training.losses import register_loss
    from jeeg.training.optimizers import register_optimizer
    from jeeg.trials import Trials

__version__ = "0.1.0"

compat.install()

# The module of each public name. It is imported on first use, so `jeeg --help` loads neither JAX nor MNE.
_MODULE_OF = {
    "EEGClassifier": "estimator",
    "EEGRegressor": "estimator",
    "JeegError": "errors",
    "Trials": "trials",
    "compare": "studies.compare",
    "decode_over_time": "temporal.decoding",
    "default_config": "config",
    "explain_model": "runs.importance",
    "load": "data.loading",
    "load_config": "config",
    "load_model": "runs.loading",
    "make_splits": "runs.split_table",
    "ordinal_tokens": "ops.patterns",
    "register": "learners.registry",
    "register_augmentation": "training.augmentation",
    "register_loss": "training.losses",
    "register_optimizer": "training.optimizers",
    "register_metric": "stats.custom_metrics",
    "run": "runs.runner",
    "updown_tokens": "ops.patterns",
}

__all__ = [
    "EEGClassifier",
    "EEGRegressor",
    "JeegError",
    "Trials",
    "compare",
    "decode_over_time",
    "default_config",
    "explain_model",
    "load",
    "load_config",
    "load_model",
    "make_splits",
    "ordinal_tokens",
    "register",
    "register_augmentation",
    "register_loss",
    "register_metric",
    "register_optimizer",
    "run",
    "updown_tokens",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'jeeg' has no attribute '{name}'")
    module = importlib.import_module(f"jeeg.{_MODULE_OF[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return __all__
