"""jeeg: is model A really better than model B on my EEG?"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jeeg.analysis.compare import compare
    from jeeg.config import default_config, load_config
    from jeeg.data.loading import load
    from jeeg.errors import JeegError
    from jeeg.estimator import EEGClassifier
    from jeeg.inference.saved import load_model
    from jeeg.ops.tokens import ordinal_tokens, updown_tokens
    from jeeg.registry import register
    from jeeg.runner import run
    from jeeg.trials import Trials

__version__ = "0.1.0"

# Imported on first use, so that `jeeg --help` loads neither JAX nor MNE.
_HOMES = {
    "EEGClassifier": "estimator",
    "JeegError": "errors",
    "Trials": "trials",
    "compare": "analysis.compare",
    "default_config": "config",
    "load": "data.loading",
    "load_config": "config",
    "load_model": "inference.saved",
    "ordinal_tokens": "ops.tokens",
    "register": "registry",
    "run": "runner",
    "updown_tokens": "ops.tokens",
}

__all__ = [
    "EEGClassifier",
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
