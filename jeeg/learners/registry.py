"""The models that `model.name` can name: Flax modules, scikit-learn pipelines, `auto` and `ensemble`."""

import dataclasses
import functools
import importlib
import inspect
import logging
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from jeeg import schema
from jeeg.errors import ConfigError, suggest
from jeeg.learners.capabilities import AUTO, ENSEMBLE, NETWORK, PIPELINE, Capabilities

# jeeg passes these to a factory that declares them, so they are not config keys.
_SUPPLIED_ARGUMENTS = ("n_classes", "sfreq", "ch_names", "positions", "seed")
_FLAX_ARGUMENTS = ("name", "parent")
# jeeg passes these to a network too, but only where they have no value: in the releases they were plain keys.
_SIZES = ("n_channels", "n_samples", "n_subjects")


@dataclasses.dataclass(frozen=True)
class Entry:
    """A model in the registry.

    Attributes:
        target: The factory: a Flax module class, or a function that returns a scikit-learn estimator. A
            built-in one is given as "module:attribute" inside jeeg, and imported when it is first used.
        learner_type: Which learner fits it.
        capabilities: What it can do.
        preset: Defaults for its `model.*` keys, in place of the factory's own.
        construct: Makes the model from the factory and its arguments.
    """

    target: str | Callable[..., Any]
    learner_type: Literal["network", "pipeline", "auto", "ensemble"]
    capabilities: Capabilities
    preset: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    construct: Callable[[Any, dict[str, Any]], Any] = lambda factory, arguments: factory(**arguments)

    @property
    def factory(self) -> Callable[..., Any]:
        """The class or function that `target` is or names."""
        if not isinstance(self.target, str):
            return self.target
        module, attribute = self.target.split(":")
        return getattr(importlib.import_module(f"jeeg.{module}"), attribute)

    @property
    def is_network(self) -> bool:
        """Whether the factory is a Flax module."""
        return self.learner_type == "network"

    @property
    def is_composite(self) -> bool:
        """Whether it is made of other learners."""
        return self.learner_type in ("auto", "ensemble")

    @property
    def needs_sfreq(self) -> bool:
        """Whether it, or any of its members, measures time in seconds."""
        return self.is_composite or "sfreq" in schema.fields_of(self.factory)

    @property
    def filled_sizes(self) -> list[str]:
        """Those of `n_channels`, `n_samples` and `n_subjects` that come from the data unless a key sets them.

        A default such as `n_channels = 16` may be a layer's width, so it is kept.
        """
        if not self.is_network:
            return []
        return [
            name
            for name, field in self.fields.items()
            if name in _SIZES
            and name not in self.preset
            and (name == "n_subjects" or field.default in (inspect.Parameter.empty, None, 0))
        ]

    @property
    def fields(self) -> dict[str, schema.Field]:
        """The `model.*` keys, with this entry's defaults."""
        return {
            name: field._replace(default=self.preset.get(name, field.default))
            for name, field in schema.fields_of(self.factory).items()
            if name not in (*_SUPPLIED_ARGUMENTS, *_FLAX_ARGUMENTS)
            and not (name == "rngs" and self.is_network)
        }


def _network(target: str, **preset: Any) -> Entry:
    return Entry(target, "network", NETWORK, preset)


def _pipeline(target: str, **capabilities: bool) -> Entry:
    return Entry(target, "pipeline", dataclasses.replace(PIPELINE, **capabilities))


_ENTRIES: dict[str, Entry] = {
    "auto": Entry("learners.composite_fields:AutoFields", "auto", AUTO),
    "ensemble": Entry(
        "learners.composite_fields:EnsembleFields",
        "ensemble",
        dataclasses.replace(ENSEMBLE, has_members=True),
    ),
    "shallow": _network("models.shallow:Shallow"),
    "collapsed_shallow": _network(
        "models.shallow:Shallow", stem="collapsed", activation="elu", pool=(75, 75), dropout=0.4
    ),
    "conformer": _network("models.conformer:Conformer"),
    "collapsed_conformer": _network("models.conformer:Conformer", stem="collapsed", dropout=0.6),
    "eegnet": _network("models.eegnet:EEGNet"),
    "deep4": _network("models.deep4:Deep4"),
    "collapsed_deep4": _network("models.deep4:Deep4", stem="collapsed"),
    "atcnet": _network("models.atcnet:ATCNet"),
    "ctnet": _network("models.ctnet:CTNet"),
    "tcformer": _network("models.tcformer:TCFormer"),
    "eegtcnet": _network("models.tcnet:EEGTCNet"),
    "fbcnet": _network("models.fbcnet:FBCNet"),
    "transformer_only": _network("models.transformers:TransformerOnly"),
    "permutation_transformer": _network("models.tokens:TokenTransformer"),
    "updown_transformer": _network(
        "models.tokens:TokenTransformer", encoding="updown", window=8, width=10, dropout=0.5
    ),
    "graphformer": _network("models.graphformer:GraphFormer"),
    "ordinal_former": _network("models.tokens:OrdinalFormer"),
    "tst": _network("models.transformers:TST"),
    "lstm": _network("models.recurrent:Recurrent", cell="lstm", layers=5, width=100, dropout=0.0),
    "fcn": _network("models.convnets:FCN"),
    "vanilla_cnn": _network("models.convnets:VanillaCNN"),
    "resnet": _network("models.convnets:ResNet"),
    "cnn_lstm": _network("models.recurrent:CNNLSTM"),
    "vit": _network("models.vit:ViT"),
    "vanilla_rnn": _network("models.recurrent:Recurrent"),
    "patch_transformer": _network("models.transformers:PatchTransformer"),
    "conv4": _network("models.conv4:ConvStack"),
    "conv3_lstm": _network(
        "models.conv4:ConvStack", filters=(25, 50, 100), taps=(3, 3, 3), pool_padding="valid", lstm_layers=1
    ),
    "conv4_lstm2": _network("models.conv4:ConvStack", taps=(25, 10, 10, 10), lstm_layers=2),
    "wavenet_gru": _network("models.recurrent:WaveNetGRU"),
    "conv3d_gru": _network("models.grid:Conv3DGRU"),
    "rnn4": _network("models.recurrent:Recurrent", layers=4),
    "csp_lda": _pipeline("baselines.riemann:csp_lda"),
    "erpcov_mdm": _pipeline("baselines.riemann:erpcov_mdm"),
    "xdawn_mdm": _pipeline("baselines.riemann:xdawn_mdm"),
    "xdawn_ts_lda": _pipeline("baselines.riemann:xdawn_ts_lda"),
    "xdawn_ts_svm": _pipeline("baselines.riemann:xdawn_ts_svm", uses_seed=True),
    "tangent_lr": _pipeline("baselines.bandpower:tangent_lr"),
    "filter_bank_tangent": _pipeline("baselines.bandpower:filter_bank_tangent"),
    "augmented_tangent": _pipeline("baselines.bandpower:augmented_tangent"),
    "fbcsp": _pipeline("baselines.bandpower:fbcsp"),
    "waveform_lda": _pipeline("baselines.erp:waveform_lda"),
    "xdawn_tangent": _pipeline("baselines.erp:xdawn_tangent"),
    "trca": _pipeline("baselines.ssvep:trca", regression=False),
    "fbcca": _pipeline("baselines.ssvep:fbcca"),
    "cca_spectrum": _pipeline("baselines.ssvep:cca_spectrum"),
    "spectra_forest": _pipeline("baselines.spectra:spectra_forest", uses_seed=True),
    "spectra_linear": _pipeline("baselines.spectra:spectra_linear"),
    # tsfresh computes its features in plain Python, which threads cannot speed up.
    "features_forest": _pipeline("baselines.features:features_forest", uses_seed=True, thread_safe=False),
    "features_knn": _pipeline("baselines.features:features_knn", thread_safe=False),
    "rocket": _pipeline("baselines.rocket:rocket", uses_seed=True),
    "minirocket": _pipeline("baselines.minirocket:minirocket", uses_seed=True),
    "relative_power_linear": _pipeline("baselines.gain_invariant:relative_power_linear"),
    "relative_power_forest": _pipeline("baselines.gain_invariant:relative_power_forest", uses_seed=True),
    "connectivity": _pipeline("baselines.gain_invariant:connectivity"),
}
BUILT_IN = tuple(_ENTRIES)

# The built-in names of the first release cannot be registered. Any later name may already be in use in
# someone's program, so registering it replaces the built-in model.
_RESERVED = frozenset(BUILT_IN) - {
    *("auto", "ensemble", "ctnet", "tcformer", "eegtcnet", "fbcnet"),
    *("tangent_lr", "filter_bank_tangent", "augmented_tangent", "fbcsp", "waveform_lda", "xdawn_tangent"),
    *("trca", "fbcca", "cca_spectrum", "spectra_forest", "spectra_linear"),
    *("minirocket", "relative_power_linear", "relative_power_forest", "connectivity"),
}


def register(name: str, factory: Any, **preset: Any) -> None:
    """Make your own model available as `model.name`.

    Arguments of the factory that are named `n_classes`, `sfreq`, `ch_names`, `positions` (each electrode's
    right, front and up in metres, or NaN) or `seed` are filled in by jeeg, and so are a network's
    `n_channels`, `n_samples`, `n_subjects` and `rngs`. The others become `model.*` keys.

    Args:
        name: Letters, digits and underscores.
        factory: A Flax Linen or NNX module class that maps (trial, channel, sample) signals to (trial, class)
            logits, or to a dict that has them as "logits"; a function that returns a scikit-learn estimator
            for such arrays; or such an estimator itself.
        **preset: Defaults for the `model.*` keys.

    Raises:
        ConfigError: If the name is reserved, the factory is none of the above, or a preset is unknown.
    """
    if not re.fullmatch(r"\w+", name) or name in _RESERVED:
        raise ConfigError(f"'{name}' cannot name a model: use letters, digits and _, and no built-in name.")
    if isinstance(factory, functools.partial) and not factory.args and _flax_api(factory.func):
        factory, preset = factory.func, factory.keywords | preset
    new_entry = _user_entry(name, factory)
    preset = schema.convert_all(preset, new_entry.fields, "model.")
    _ENTRIES[name] = dataclasses.replace(new_entry, preset=preset)


def _user_entry(name: str, factory: Any) -> Entry:
    """Decide whether a user's factory is a network or a pipeline, and what it can do."""
    is_class = isinstance(factory, type)
    if _inherits_from(factory, "torch.nn.modules.module.Module"):
        raise ConfigError(
            f"'{name}' is a PyTorch module. Register it inside a scikit-learn estimator, such as "
            "braindecode's EEGClassifier."
        )
    if api := _flax_api(factory):
        if not is_class:
            raise ConfigError(f"Register the module class, {type(factory).__name__}, not an instance of it.")
        if api == "nnx":
            from jeeg.training.nnx_adapter import NnxAdapter, check_nnx_call

            check_nnx_call(factory)
            return Entry(factory, "network", NETWORK, construct=NnxAdapter.of)
        from jeeg.training.adapters import check_linen_call

        check_linen_call(factory)
        return Entry(factory, "network", NETWORK)
    if not is_class and hasattr(factory, "fit"):
        factory = functools.partial(_clone_with_seed, factory)
    if not callable(factory):
        raise ConfigError(
            f"'{name}' must be a Flax module class or a scikit-learn classifier, not {factory!r}."
        )
    arguments = schema.fields_of(factory)
    if "rngs" in arguments and arguments["rngs"].default is inspect.Parameter.empty:
        raise ConfigError(
            f"Register the NNX class itself as '{name}', with any settings as keyword arguments."
        )
    uses_seed = "seed" in arguments
    return Entry(factory, "pipeline", Capabilities(uses_seed=uses_seed, thread_safe=False))


def _flax_api(factory: Any) -> str | None:
    """Return "linen" or "nnx" for a Flax module or its class."""
    return next(
        (api for api in ("linen", "nnx") if _inherits_from(factory, f"flax.{api}.module.Module")), None
    )


def _inherits_from(factory: Any, class_name: str) -> bool:
    """Check a class or an instance by name, so that a pipeline is registered without importing Flax."""
    cls = factory if isinstance(factory, type) else type(factory)
    return any(f"{base.__module__}.{base.__name__}" == class_name for base in cls.__mro__)


def _clone_with_seed(estimator: Any, seed: int) -> Any:
    """Return a copy of an estimator, in which the seed fills each unset `random_state`."""
    from sklearn.base import clone

    copy = clone(estimator)
    unset = [
        key for key, value in copy.get_params().items() if key.endswith("random_state") and value is None
    ]
    return copy.set_params(**dict.fromkeys(unset, seed))


def names() -> list[str]:
    """Return every built-in and registered name."""
    return list(_ENTRIES)


def entry(name: str) -> Entry:
    """Look up a model. An unknown name raises a `ConfigError` that suggests the closest one."""
    if name not in _ENTRIES:
        raise ConfigError(f"Unknown model '{name}'. {suggest(str(name), _ENTRIES)}")
    return _ENTRIES[name]


def is_built_in(name: str) -> bool:
    """Tell whether a model comes with jeeg, and not from `register`."""
    return isinstance(entry(name).target, str)


def resolve_fields(name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Check and convert a model's `model.*` values, and add the defaults that config.json can record."""
    fields = entry(name).fields
    given = schema.convert_all(values, fields, "model.")
    fields = {key: field for key, field in fields.items() if key not in entry(name).filled_sizes}
    for key, field in fields.items():
        if key not in given and field.default is inspect.Parameter.empty:
            raise ConfigError(f"The model '{name}' needs a value for model.{key}.")
    if is_built_in(name):
        for key, value in given.items():
            _check_counts(key, value)
    defaults = {key: field.default for key, field in fields.items() if _is_json_value(field.default)}
    return defaults | given


def _check_counts(key: str, value: Any) -> None:
    """Check the integers of a built-in model. All are counts, and only layers and blocks can be 0."""
    if isinstance(value, tuple):
        values, minimum = value, 1
    else:
        values, minimum = (value,), 0 if key.endswith(("layers", "blocks")) else 1
    is_valid = all(count >= minimum for count in values if type(count) is int)
    schema.check(is_valid, f"model.{key}", value, f"at least {minimum}")


def _is_json_value(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_json_value, value))
    return value is None or isinstance(value, bool | int | float | str)


def build(name: str, values: Mapping[str, Any] | None = None, **context: Any) -> Any:
    """Make a model by name.

    Args:
        name: A built-in or registered name.
        values: Its `model.*` keys, without the prefix.
        **context: Any of `n_classes`, `sfreq`, `ch_names`, `seed`, `n_channels`, `n_samples` and
            `n_subjects`. The factory gets those that it declares, and `positions` are looked up from
            `ch_names`.

    Returns:
        A Linen module, an `NnxAdapter`, or an unfitted scikit-learn estimator.
    """
    found = entry(name)
    declared = schema.fields_of(found.factory)
    supplied = {key: value for key, value in context.items() if key in declared and key not in _SIZES}
    ch_names = context.get("ch_names")
    unplaced = []
    if "positions" in declared and ch_names is not None:
        positions = _electrode_positions(ch_names)
        supplied["positions"] = positions
        unplaced = [channel for channel, xyz in zip(ch_names, positions, strict=True) if math.isnan(xyz[0])]
    arguments = {**found.preset, **resolve_fields(name, values or {}), **supplied}
    model = found.construct(found.factory, _with_sizes(name, arguments, context))
    # A module that needs positions only for some of its settings can say so in `uses_positions`.
    if unplaced and getattr(model, "uses_positions", True):
        _log_once(
            logging.WARNING,
            "This model lays channels out by their place on the scalp, and none is known for "
            f"{', '.join(unplaced)}. Give 10-5 names with data.ch_names.",
        )
    return model


def _with_sizes(name: str, arguments: dict[str, Any], context: Mapping[str, Any]) -> dict[str, Any]:
    """Add the `filled_sizes` that have no value, and say if one that has differs from the data's."""
    found = entry(name)
    arguments = dict(arguments)
    for key in _SIZES:
        if not context.get(key) or key not in found.fields:
            continue
        if key in found.filled_sizes and key not in arguments:
            arguments[key] = context[key]
            if found.fields[key].default is not inspect.Parameter.empty:
                _log_once(
                    logging.INFO, f"'{name}' gets {key} from the data. To keep a value, set model.{key}."
                )
        elif arguments.get(key) not in (None, context[key]):
            _log_once(
                logging.WARNING,
                f"'{name}' keeps {key}={arguments[key]}, although the data have {context[key]}. To have it "
                "filled in, give it no default and no value.",
            )
    return arguments


def _electrode_positions(ch_names: Sequence[str]) -> tuple[tuple[float, ...], ...]:
    from jeeg.data.electrodes import positions

    # With one NaN object throughout, equal modules compare equal and share a compiled program.
    rows = positions(ch_names).tolist()
    return tuple(tuple(math.nan if math.isnan(value) else value for value in row) for row in rows)


@functools.cache
def _log_once(level: int, message: str) -> None:
    logging.getLogger("jeeg").log(level, message)
