"""Check a config against the model that it names, and derive the config of an ensemble's member."""

import dataclasses
from pathlib import Path
from typing import Any

from jeeg import schema
from jeeg.config import Config, bundled, default_config, load_config, override
from jeeg.config.settings import SECTIONS
from jeeg.errors import ConfigError
from jeeg.learners import registry

# The highest band edge of a member, as a fraction of its sampling rate: a little below the Nyquist frequency.
_MAX_RELATIVE_FREQUENCY = 0.45

Band = tuple[float, float]  # in Hz; an upper edge of 0 means no low-pass filter


def resolve(config: Any) -> Config:
    """Check a config, and convert each value to its type.

    Args:
        config: A ConfigDict, a mapping, or a config's name or path. A `Config` is returned as it is.

    Returns:
        The frozen, typed config, with the model's defaults filled in.
    """
    if isinstance(config, Config):
        return config
    loaded = load_config(config) if isinstance(config, str | Path) else override(config, {})
    fields = dict(loaded.model.items())
    name = fields.pop("name")
    return Config(
        seeds=schema.convert(loaded.seeds, int, "seeds"),
        model=name,
        fields=registry.resolve_fields(name, fields),
        **{key: schema.build(cls, dict(loaded[key].items()), f"{key}.") for key, cls in SECTIONS.items()},
    )


def is_bare_model(name: str) -> bool:
    """Tell whether a name is that of a model for which there is no bundled config, such as a user's."""
    return name in registry.names() and not (registry.is_built_in(name) and name in bundled("configs"))


def included_configs(config: Config) -> dict[str, Config]:
    """Return the config of each entry of `auto.include`: a registered model, or a config's name or path."""
    if not registry.entry(config.model).capabilities.uses_effort:
        return {}
    configs = {}
    for name in config.auto.include or ():
        configs[name] = resolve(default_config(name) if is_bare_model(name) else name)
        if registry.entry(configs[name].model).is_composite:
            raise ConfigError(
                f"auto.include cannot hold '{name}', which is made of other learners. Name those."
            )
    return configs


def named_members(config: Config) -> dict[str, Config]:
    """Return the configs that the user has named as parts of this one, in `ensemble` or in `auto`."""
    if registry.entry(config.model).capabilities.has_members:
        return {name: resolve(name) for name in config.fields["members"]}
    return included_configs(config)


def pretrained_configs(config: Config) -> list[Config]:
    """Return those of a config and of its members that pre-train a network without labels."""
    configs = [config, *named_members(config).values()]
    return [each for each in configs if each.pretrains and registry.entry(each.model).is_network]


def member_config(outer: Config, member: Config, sfreq: float) -> Config:
    """Return a member's config on the data and the split of the composite learner `outer`.

    The member keeps its model, training, whitening and scaling. It may narrow the band of `outer`, or lower
    its sampling rate `sfreq`, and never widen or raise them.
    """
    wanted, shared = member.data, outer.data
    rate = wanted.resample if wanted.resample and wanted.resample < sfreq else shared.resample
    data = dataclasses.replace(
        shared,
        band=_member_band(wanted.band, shared.band, min(rate or sfreq, sfreq)),
        resample=rate,
        whiten=shared.whiten if wanted.whiten == "none" else wanted.whiten,
        scale=wanted.scale,
        reject=None,
        unlabelled=shared.unlabelled or wanted.unlabelled,
    )
    return dataclasses.replace(member, data=data, split=outer.split, compute=outer.compute)


def _member_band(wanted: Band | None, shared: Band | None, sfreq: float) -> Band | None:
    """Return the part of the `wanted` band that lies inside the `shared` one and that `sfreq` can hold."""
    if not wanted:
        return shared
    low, high = wanted
    high = min(high, _MAX_RELATIVE_FREQUENCY * sfreq) if high else 0.0
    if not shared:
        return low, high
    upper_edges = [edge for edge in (high, shared[1]) if edge]
    return max(low, shared[0]), min(upper_edges, default=0.0)
