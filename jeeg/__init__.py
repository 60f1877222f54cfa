"""jeeg: is model A really better than model B on my EEG?"""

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
    from jeeg.runs.loading import load_model
    from jeeg.runs.runner import run
    from jeeg.studies.compare import compare
    from jeeg.trials import Trials

__version__ = "0.1.0"

compat.install()

# Imported on first use, so that `jeeg --help` loads neither JAX nor MNE.
_HOMES = {
    "EEGClassifier": "estimator",
    "EEGRegressor": "estimator",
    "JeegError": "errors",
    "Trials": "trials",
    "compare": "studies.compare",
    "default_config": "config",
    "load": "data.loading",
    "load_config": "config",
    "load_model": "runs.loading",
    "ordinal_tokens": "ops.patterns",
    "register": "learners.registry",
    "run": "runs.runner",
    "updown_tokens": "ops.patterns",
}

__all__ = [
    "EEGClassifier",
    "EEGRegressor",
    "JeegError",
    "Trials",
    "compare",
    "default_config",
    "load",
    "load_config",
    "load_model",
    "ordinal_tokens",
    "register",
    "run",
    "updown_tokens",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jeeg' has no attribute '{name}'")
    return getattr(importlib.import_module(f"jeeg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
