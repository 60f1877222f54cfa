"""Learners by name: Flax modules and scikit-learn pipelines alike."""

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

# Arguments that jeeg fills in, where a factory declares them. They are not config keys.
CONTEXT = ("n_classes", "sfreq", "ch_names", "positions", "seed")


@dataclasses.dataclass(frozen=True)
class Entry:
    """A Flax module class or a function that returns a scikit-learn classifier, with preset fields.

    Built-in factories are named as `module:attribute`, and imported when first used.
    """

    target: str | Callable[..., Any]
    preset: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def factory(self) -> Callable[..., Any]:
        if not isinstance(self.target, str):
            return self.target
        module, attribute = self.target.split(":")
        return getattr(importlib.import_module(f"jeeg.{module}"), attribute)

    @property
    def kind(self) -> Literal["network", "pipeline", "blend"]:
        """Asking the class keeps Flax out of scikit-learn runs. A blend is made of other learners."""
        if isinstance(self.factory, type) and hasattr(self.factory, "init_with_output"):
            return "network"
        return "blend" if hasattr(self.factory, "as_learner") else "pipeline"

    @property
    def is_network(self) -> bool:
        """Whether the factory is a Flax module."""
        return self.kind == "network"

    @property
    def fields(self) -> dict[str, schema.Field]:
        """The `model.*` keys, with this entry's defaults."""
        hidden = (*CONTEXT, "name", "parent")
        return {
            name: field._replace(default=self.preset.get(name, field.default))
            for name, field in schema.fields_of(self.factory).items()
            if name not in hidden
        }


_ENTRIES: dict[str, Entry] = {
    "auto": Entry("learners.selection.auto:Auto"),
    "ensemble": Entry("learners.ensemble:Ensemble"),
    "shallow": Entry("models.shallow:Shallow"),
    "collapsed_shallow": Entry(
        "models.shallow:Shallow", {"stem": "collapsed", "activation": "elu", "pool": (75, 75), "dropout": 0.4}
    ),
    "conformer": Entry("models.conformer:Conformer"),
    "collapsed_conformer": Entry("models.conformer:Conformer", {"stem": "collapsed", "dropout": 0.6}),
    "eegnet": Entry("models.eegnet:EEGNet"),
    "deep4": Entry("models.deep4:Deep4"),
    "collapsed_deep4": Entry("models.deep4:Deep4", {"stem": "collapsed"}),
    "atcnet": Entry("models.atcnet:ATCNet"),
    "ctnet": Entry("models.ctnet:CTNet"),
    "tcformer": Entry("models.tcformer:TCFormer"),
    "eegtcnet": Entry("models.tcnet:EEGTCNet"),
    "fbcnet": Entry("models.fbcnet:FBCNet"),
    "transformer_only": Entry("models.transformers:TransformerOnly"),
    "permutation_transformer": Entry("models.tokens:TokenTransformer"),
    "updown_transformer": Entry(
        "models.tokens:TokenTransformer", {"encoding": "updown", "window": 8, "width": 10, "dropout": 0.5}
    ),
    "graphformer": Entry("models.graphformer:GraphFormer"),
    "ordinal_former": Entry("models.tokens:OrdinalFormer"),
    "tst": Entry("models.transformers:TST"),
    "lstm": Entry("models.recurrent:Recurrent", {"cell": "lstm", "layers": 5, "width": 100, "dropout": 0.0}),
    "fcn": Entry("models.convnets:FCN"),
    "vanilla_cnn": Entry("models.convnets:VanillaCNN"),
    "resnet": Entry("models.convnets:ResNet"),
    "cnn_lstm": Entry("models.recurrent:CNNLSTM"),
    "vit": Entry("models.vit:ViT"),
    "vanilla_rnn": Entry("models.recurrent:Recurrent"),
    "patch_transformer": Entry("models.transformers:PatchTransformer"),
    "conv4": Entry("models.conv4:ConvStack"),
    "conv3_lstm": Entry(
        "models.conv4:ConvStack",
        {"filters": (25, 50, 100), "taps": (3, 3, 3), "pool_padding": "valid", "lstm_layers": 1},
    ),
    "conv4_lstm2": Entry("models.conv4:ConvStack", {"taps": (25, 10, 10, 10), "lstm_layers": 2}),
    "wavenet_gru": Entry("models.recurrent:WaveNetGRU"),
    "conv3d_gru": Entry("models.grid:Conv3DGRU"),
    "rnn4": Entry("models.recurrent:Recurrent", {"layers": 4}),
    "csp_lda": Entry("baselines.riemann:csp_lda"),
    "erpcov_mdm": Entry("baselines.riemann:erpcov_mdm"),
    "xdawn_mdm": Entry("baselines.riemann:xdawn_mdm"),
    "xdawn_ts_lda": Entry("baselines.riemann:xdawn_ts_lda"),
    "xdawn_ts_svm": Entry("baselines.riemann:xdawn_ts_svm"),
    "tangent_lr": Entry("baselines.bandpower:tangent_lr"),
    "filter_bank_tangent": Entry("baselines.bandpower:filter_bank_tangent"),
    "augmented_tangent": Entry("baselines.bandpower:augmented_tangent"),
    "fbcsp": Entry("baselines.bandpower:fbcsp"),
    "waveform_lda": Entry("baselines.erp:waveform_lda"),
    "xdawn_tangent": Entry("baselines.erp:xdawn_tangent"),
    "trca": Entry("baselines.ssvep:trca"),
    "fbcca": Entry("baselines.ssvep:fbcca"),
    "cca_spectrum": Entry("baselines.ssvep:cca_spectrum"),
    "spectra_forest": Entry("baselines.spectra:spectra_forest"),
    "spectra_linear": Entry("baselines.spectra:spectra_linear"),
    "features_forest": Entry("baselines.features:features_forest"),
    "features_knn": Entry("baselines.features:features_knn"),
    "rocket": Entry("baselines.rocket:rocket"),
}
BUILT_IN = tuple(_ENTRIES)
# A program may have registered any other name before jeeg had it, and then keeps its own learner.
_LATER = (
    "auto ensemble ctnet tcformer eegtcnet fbcnet tangent_lr filter_bank_tangent augmented_tangent fbcsp "
    "waveform_lda xdawn_tangent trca fbcca cca_spectrum spectra_forest spectra_linear"
)
_RESERVED = frozenset(BUILT_IN) - set(_LATER.split())


def register(name: str, factory: Any, **preset: Any) -> None:
    """Make your own learner available as `model.name`.

    Args:
        name: Letters, digits and underscores.
        factory: A Flax module class that is called as `module(x, train=...)` on (trial, channel, sample)
            signals and returns logits; a function that returns a scikit-learn classifier for such arrays; or
            such a classifier itself. Arguments named `n_classes`, `sfreq`, `ch_names`, `positions` (each
            electrode's right, front and up in metres, or NaN) or `seed` are filled in, and the others become
            `model.*` keys.
        preset: Defaults for those keys.
    """
    if not re.fullmatch(r"\w+", name) or name in _RESERVED:
        raise ConfigError(f"'{name}' cannot name a model: use letters, digits and _, and no built-in name.")
    if not isinstance(factory, type) and hasattr(factory, "init_with_output"):
        raise ConfigError(f"Register the module class, {type(factory).__name__}, not an instance of it.")
    if not isinstance(factory, type) and hasattr(factory, "fit"):
        factory = _cloner(factory)
    if not callable(factory):
        raise ConfigError(
            f"'{name}' must be a Flax module class or a scikit-learn classifier, not {factory!r}."
        )
    _ENTRIES[name] = Entry(factory, schema.convert_all(preset, Entry(factory).fields, "model."))


def _cloner(estimator: Any) -> Callable[[int], Any]:
    from sklearn.base import clone

    def make(seed: int) -> Any:
        fresh = clone(estimator)
        unset = [k for k, v in fresh.get_params().items() if k.endswith("random_state") and v is None]
        return fresh.set_params(**dict.fromkeys(unset, seed))

    return make


def is_built_in(name: str) -> bool:
    """Tell jeeg's own learners from registered ones."""
    return isinstance(entry(name).target, str)


def names() -> list[str]:
    """Return every registered name."""
    return list(_ENTRIES)


def entry(name: str) -> Entry:
    """Look a learner up, or name the nearest one."""
    if name not in _ENTRIES:
        raise ConfigError(f"Unknown model '{name}'. {suggest(str(name), _ENTRIES)}")
    return _ENTRIES[name]


def resolve_fields(name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Check and convert `model.*` values, and add the plain defaults, so that a work folder records them."""
    fields = entry(name).fields
    given = schema.convert_all(values, fields, "model.")
    for key, field in fields.items():
        if key not in given and field.default is inspect.Parameter.empty:
            raise ConfigError(f"The model '{name}' needs a value for model.{key}.")
    if is_built_in(name):
        for key, value in given.items():
            _check_counts(key, value)
    return {key: field.default for key, field in fields.items() if _is_plain(field.default)} | given


def _check_counts(key: str, value: Any) -> None:
    """Every whole number of a built-in learner counts something, and only layers may be left out."""
    values = value if isinstance(value, tuple) else (value,)
    least = 0 if key.endswith(("layers", "blocks")) and not isinstance(value, tuple) else 1
    valid = all(count >= least for count in values if type(count) is int)
    schema.check(valid, f"model.{key}", value, f"at least {least}")


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


def build(name: str, values: Mapping[str, Any] | None = None, **context: Any) -> Any:
    """Make a Flax module or an unfitted classifier from `model.*` values and what `CONTEXT` names."""
    found = entry(name)
    declared = schema.fields_of(found.factory)
    supplied = {key: value for key, value in context.items() if key in declared}
    if "positions" in declared and context.get("ch_names") is not None:
        supplied["positions"] = _positions(context["ch_names"])
    built = found.factory(**{**found.preset, **resolve_fields(name, values or {}), **supplied})
    places = zip(context.get("ch_names") or (), supplied.get("positions") or (), strict=False)
    unknown = [channel for channel, place in places if math.isnan(place[0])]
    if unknown and getattr(built, "uses_positions", True):
        _warn_unplaced(", ".join(unknown))
    return built


def _positions(ch_names: Sequence[str]) -> tuple[tuple[float, ...], ...]:
    from jeeg.data.electrodes import positions

    # One NaN object throughout, so that equal modules compare equal and share a compiled program.
    return tuple(tuple(math.nan if math.isnan(v) else v for v in row) for row in positions(ch_names).tolist())


@functools.cache
def _warn_unplaced(channels: str) -> None:
    logging.getLogger("jeeg").warning(
        "This model lays channels out by their place on the scalp, and none is known for %s. "
        "Give 10-5 names with data.ch_names.",
        channels,
    )
