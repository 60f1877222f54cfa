"""Find the keys that a user has set and that the config's learner cannot use."""

import contextlib
import functools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jeeg.config import Config, bundled, default_config, flatten, load_config
from jeeg.errors import ConfigError
from jeeg.learners import registry
from jeeg.learners.configs import named_members, pretrained_configs, resolve
from jeeg.targets import Regression, Target

log = logging.getLogger("jeeg")

# The `train.*` keys that a learner without the training loop uses too, or refuses with an error.
_KEYS_OF_EVERY_LEARNER = ("train.class_weights", "train.threshold", "train.context", "train.init_from")
_KEYS_FOR_CLASSES = ("train.class_weights", "train.label_smoothing", "auto.metric")
_OPTIMIZER_KEYS = ("betas", "weight_decay")
_SUBJECT_KEYS = ("train.subject_epochs", "train.subject_learning_rate")
# These wrap a whole learner, and are not applied to the members of an ensemble.
_KEYS_UNUSED_IN_MEMBERS = (
    *_SUBJECT_KEYS,
    "train.init_from",
    "train.init_fold",
    "train.threshold",
    "train.context",
)
_VARIANTS = ("", ":paper", ":p300")  # of the bundled configs


def warn_of_unused_keys(config: Config, target: Target) -> None:
    """Log one warning that names all of `unused_keys`, if there are any."""
    keys = unused_keys(config, target)
    if keys:
        log.warning(f"No effect on '{config.model}' here: {', '.join(keys)}.")


def unused_keys(config: Config, target: Target) -> list[str]:
    """Return the keys that have no effect, of those that differ from the model's own config and the defaults.

    A key of an ensemble's member is named as in "train.init_from of my_config".
    """
    keys = _changed_keys(config, among=set(_keys_without_effect(config, target)))
    for name, member in named_members(config).items():
        without_effect = {*_keys_without_effect(member, target), *_KEYS_UNUSED_IN_MEMBERS}
        if config.auto.include:  # `auto` fine-tunes its candidates itself
            without_effect -= set(_SUBJECT_KEYS)
        keys += [f"{key} of {Path(name).stem}" for key in _changed_keys(member, among=without_effect)]
    return keys


def _keys_without_effect(config: Config, target: Target) -> Iterator[str]:
    """Yield the keys whose values do not matter, whether they are set or not."""
    entry = registry.entry(config.model)
    train, search = config.train, config.search
    if not entry.capabilities.uses_training_loop:
        for key in flatten(config):
            if key.startswith(("train.", "augment.")) and key not in _KEYS_OF_EVERY_LEARNER:
                yield key
    else:
        from jeeg.training.optimizers import keys_used_by  # imports Flax, which a pipeline does not need

        yield from (f"train.{key}" for key in _OPTIMIZER_KEYS if key not in keys_used_by(train.optimizer))
    if not train.pretrain:
        yield from ("train.pretrain_epochs", "train.pretrain_on_test")
    elif not config.pretrains:
        yield from ("train.pretrain", "train.pretrain_on_test")
    if not pretrained_configs(config):
        yield "data.unlabelled"
    if not entry.capabilities.uses_effort:
        yield from ("auto.effort", "auto.metric", "auto.include")
    if isinstance(target, Regression):
        yield from _KEYS_FOR_CLASSES
    if not config.finetunes_subjects and not config.split.calibrates:
        yield from _SUBJECT_KEYS
    if not train.init_from:
        yield "train.init_fold"
    if not config.split.validation:
        yield from ("train.patience", "train.monitor")
    if train.select == "last" and not train.patience:
        yield "train.monitor"
    if entry.is_composite and not search.space:  # they have no default search space
        yield from ("search.candidates", "search.folds")
    if search.candidates < 2:  # the first candidate is the config itself
        yield from ("search.space", "search.folds")


def _changed_keys(config: Config, among: set[str]) -> list[str]:
    """Return those of some keys that differ from the defaults, and from the most similar bundled config."""
    values = flatten(config)
    defaults = flatten(resolve(default_config("auto")))  # no `model.*` key is compared, so any model will do
    changed = [key for key in _differences(values, defaults) if key in among]
    if not changed or not registry.is_built_in(config.model):
        return changed
    own_configs = [flatten(resolve(own)) for own in _bundled_configs() if own.model.name == config.model]
    from_nearest = min((_differences(values, own) for own in own_configs), key=len, default=changed)
    return [key for key in changed if key in from_nearest]


def _differences(values: dict[str, Any], reference: dict[str, Any]) -> list[str]:
    return [key for key, value in values.items() if reference.get(key) != value]


@functools.cache
def _bundled_configs() -> list[ConfigDict]:
    """Return every bundled config, in each of its variants."""
    configs = []
    for path in bundled("configs").values():
        for variant in _VARIANTS:
            with contextlib.suppress(ConfigError):  # not every config has the variant
                configs.append(load_config(f"{path}{variant}"))
    return configs
