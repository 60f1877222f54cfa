"""Record the user's code and the unlabelled data that a work folder is trained with, and notice a change.

A config names a registered model, loss, optimiser or augmentation, and cannot show that its code has been
edited since. So config.json holds a fingerprint of each, under `method.user_inputs`.
"""

import dataclasses
import logging
import platform
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jeeg import user_code
from jeeg.config import Config
from jeeg.data.loading import source_digest
from jeeg.errors import WorkdirError
from jeeg.learners import registry
from jeeg.learners.factory import resolve
from jeeg.runs import layout

log = logging.getLogger("jeeg")

KEY = "user_inputs"


def describe(config: Config) -> dict[str, Any]:
    """Return `method.user_inputs`, which is empty for a config that uses neither code nor unlabelled data.

    Raises:
        ConfigError: If the config names a loss, an optimiser or an augmentation that is not registered.
    """
    description: dict[str, Any] = {}
    if code := dict(_fingerprints(config)):
        description |= {"code": code, "python": _python_version()}
    if config.data.unlabelled:
        description["unlabelled"] = source_digest(
            dataclasses.replace(config.data, source=config.data.unlabelled)
        )
    return description


def changes(stored_manifest: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """Name what differs between a folder's inputs and the `current` ones, as far as that can be told."""
    stored = stored_manifest["method"].get(KEY, {})
    changed = []
    if stored.get("python") == current.get("python"):
        for label, fingerprint in current.get("code", {}).items():
            if stored["code"].get(label, fingerprint) != fingerprint:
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
    if "code" in current and stored_manifest["method"].get(KEY, {}).get("python") != current["python"]:
        log.warning(
            f"{folder} has no record of its code from this version of Python, so jeeg cannot tell whether "
            f"{' or '.join(current['code'])} has changed. If so, choose another --workdir."
        )


def warn_if_model_changed(folder: Path, stored_manifest: Mapping[str, Any], config: Config) -> None:
    """Before a stored network predicts, say if it will run other code than it was trained with."""
    if registry.entry(config.model).is_network:
        current = {"code": dict(_model_fingerprint(config)), "python": _python_version()}
        if changes(stored_manifest, current):
            log.warning(f"The code of '{config.model}' has changed since {folder} was trained.")


def _fingerprints(config: Config) -> Iterator[tuple[str, str]]:
    """Yield a label and a fingerprint for each piece of registered code that a config trains with."""
    yield from _model_fingerprint(config)
    capabilities = registry.entry(config.model).capabilities
    if capabilities.has_members:
        for member in map(resolve, config.fields["members"]):
            if not registry.entry(member.model).capabilities.has_members:  # which the learner refuses
                yield from _fingerprints(member)
    if capabilities.uses_training_loop:
        yield from _hook_fingerprints(config)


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
    yield from ((hook.label, hook.code) for hook in hooks if hook.code)


def _model_fingerprint(config: Config) -> Iterator[tuple[str, str]]:
    if not registry.is_built_in(config.model):
        yield f"the model '{config.model}'", user_code.fingerprint(registry.entry(config.model).factory)


def _python_version() -> str:
    return ".".join(platform.python_version_tuple()[:2])
