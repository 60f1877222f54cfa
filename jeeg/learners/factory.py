"""From a loose config to a checked one, and from that to its learner."""

import importlib
from pathlib import Path
from typing import Any

from jeeg import schema
from jeeg.config import Config, load_config, override
from jeeg.config.settings import SECTIONS
from jeeg.learners import registry
from jeeg.learners.base import Learner


def resolve(config: Any) -> Config:
    """Check a ConfigDict, a mapping or a config's name, and convert each value to its type."""
    if isinstance(config, Config):
        return config
    whole = load_config(config) if isinstance(config, str | Path) else override(config, {})
    fields = dict(whole.model.items())
    name = fields.pop("name")
    return Config(
        seeds=schema.convert(whole.seeds, int, "seeds"),
        model=name,
        fields=registry.resolve_fields(name, fields),
        **{key: schema.build(cls, dict(whole[key].items()), f"{key}.") for key, cls in SECTIONS.items()},
    )


def make_learner(config: Config) -> Learner:
    """Return the learner that a config describes. Each kind imports its libraries only when it is used."""
    kind = registry.entry(config.model).kind
    # By name, as the registry finds the other learners that are made of learners.
    if config.split.calibrates and (kind != "network" or config.search.candidates):
        return importlib.import_module("jeeg.learners.calibration").AdaptingLearner(config)
    if config.search.candidates and (kind != "blend" or config.search.space):
        return importlib.import_module("jeeg.learners.selection.search").SearchLearner(config)
    if kind == "blend":
        return registry.build(config.model, config.fields).as_learner(config)
    if kind == "network":
        from jeeg.learners.network import NetworkLearner

        return NetworkLearner(config)
    from jeeg.learners.pipeline import PipelineLearner

    return PipelineLearner(config)
