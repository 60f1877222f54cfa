"""Record the user's code and the unlabelled data that a work folder is trained with, and notice a change.

A config names a registered model, loss, optimiser or augmentation, and cannot show that its code has been
edited since. So config.json holds a fingerprint of each, under `method.user_inputs`.
"""

import dataclasses
import functools
import importlib.metadata
import logging
import platform
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jeeg.code_fingerprint import fingerprint
from jeeg.config import Config, default_config, flatten
from jeeg.data.loading import source_digest
from jeeg.errors import WorkdirError
from jeeg.learners import registry
from jeeg.learners.configs import included_configs, named_members, pretrained_configs, resolve
from jeeg.runs import layout

log = logging.getLogger("jeeg")

KEY = "user_inputs"
# A fingerprint depends on how these wrap a function, and on their defaults.
_LIBRARIES = ("jax", "flax", "optax", "scikit-learn", "pyriemann", "mne")


def describe(config: Config) -> dict[str, Any]:
    """Return `method.user_inputs`, which is empty for a config that uses neither code nor unlabelled data.

    Raises:
        ConfigError: If the config names a loss, an optimiser or an augmentation that is not registered.
    """
    description: dict[str, Any] = {}
    if code := dict(_fingerprints(config)):
        description |= {"code": code, "versions": _versions()}
    if config.data.unlabelled and pretrained_configs(config):
        description["unlabelled"] = source_digest(
            dataclasses.replace(config.data, source=config.data.unlabelled)
        )
    return description


def changes(stored_manifest: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """Name what differs between a folder's inputs and the `current` ones, as far as that can be told."""
    stored = stored_manifest["method"].get(KEY, {})
    changed = []
    if stored.get("versions") == current.get("versions"):
        for label, digest in current.get("code", {}).items():
            if stored["code"].get(label, digest) != digest:
                changed.append(f"the code of {label}")
    digests = {stored.get("unlabelled"), current.get("unlabelled")}
    if len(digests) > 1 and None not in digests:
        changed.append("the content of data.unlabelled")
    return changed


def check_unchanged(folder: Path, stored_manifest: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Raise a `WorkdirError` if a folder was trained with other code or other unlabelled data."""
    if changed := changes(stored_manifest, current):
        raise WorkdirError(
            f"{folder} was trained before {' and '.join(changed)} changed. Choose another --workdir. If the "
            f"change affects no result, delete '{KEY}' from its {layout.MANIFEST} instead."
        )


def warn_if_unknown(folder: Path, stored_manifest: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Before more runs are added to a folder, say if a change of the code would go unnoticed."""
    if "code" in current and stored_manifest["method"].get(KEY, {}).get("versions") != current["versions"]:
        log.warning(
            f"{folder} has no record of its code under this Python and these libraries, so jeeg cannot tell "
            f"whether {' or '.join(current['code'])} has changed. If so, choose another --workdir."
        )


def warn_if_network_changed(folder: Path, stored_manifest: Mapping[str, Any]) -> None:
    """Before a stored model predicts, say if a network in it will run other code than it was trained with."""
    if KEY not in stored_manifest["method"]:
        return
    networks = [name for name in registry.names() if registry.entry(name).is_network]
    recorded = stored_manifest["method"][KEY].get("code", {})
    code = dict(
        pair for name in networks if _model_label(name) in recorded for pair in _model_fingerprint(name)
    )
    for change in changes(stored_manifest, {"code": code, "versions": _versions()}):
        log.warning(f"Since {folder} was trained, {change} has changed.")


def _fingerprints(config: Config) -> Iterator[tuple[str, str]]:
    """Yield a label and a fingerprint for each piece of registered code that a config trains with."""
    yield from _model_fingerprint(config.model)
    for member in named_members(config).values():
        if not registry.entry(member.model).capabilities.has_members:  # which the learner refuses
            yield from _fingerprints(member)
    for name, included in included_configs(config).items():
        yield f"the config '{name}'", _config_fingerprint(included)
    if registry.entry(config.model).capabilities.uses_training_loop:
        yield from _hook_fingerprints(config)


def _config_fingerprint(config: Config) -> str:
    """Keys at their default are left out, so that adding a key to jeeg changes no fingerprint."""
    defaults = flatten(resolve(default_config()))
    return fingerprint(
        sorted((key, repr(value)) for key, value in flatten(config).items() if defaults.get(key) != value)
    )


def _hook_fingerprints(config: Config) -> Iterator[tuple[str, str]]:
    # These import Flax, which a pipeline does not need.
    from jeeg.training.augmentation import active_steps
    from jeeg.training.losses import LOSSES
    from jeeg.training.objectives import find_objective
    from jeeg.training.optimizers import find_optimizer

    train = config.train
    hooks = [LOSSES.get(train.loss, "train.loss"), find_optimizer(train.optimizer)]
    hooks += [hook for hook, _ in active_steps(config.augment)]
    if train.pretrain:
        hooks.append(find_objective(train.pretrain))
    yield from ((hook.label, hook.code) for hook in hooks if hook.is_registered)


def _model_fingerprint(name: str) -> Iterator[tuple[str, str]]:
    if not registry.is_built_in(name):
        yield _model_label(name), fingerprint(registry.entry(name).factory)


def _model_label(name: str) -> str:
    return f"the model '{name}'"


@functools.cache
def _versions() -> str:
    python = ".".join(platform.python_version_tuple()[:2])
    return ", ".join(
        [f"python {python}", *(f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES)]
    )
