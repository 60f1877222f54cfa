"""The module and class names of earlier releases, which stored models, pickles and scripts still hold.

Nothing in jeeg uses them. Each is looked up only when a program or a pickle asks for it. When a module with
public names or stored classes moves, add a line to `_MOVED`. When a stored class or one of its fields is
renamed, add one to `_RENAMED`; if its module still exists, that module sets `__getattr__ = names_of(...)`.
"""

import dataclasses
import functools
import importlib
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NamedTuple

# Each old module, and the modules that hold its names.
_MOVED = {
    # Release 63b0dd8
    "config": ("learners.factory",),
    "data.scaling": ("data.preprocessing.scaling",),
    "inference.interpret": ("report.interpretation", "explain.explanation"),
    "inference.kernels": ("explain.kernels",),
    "inference.members": ("compat",),
    "inference.model": ("compat",),
    "inference.saved": ("runs.loading",),
    "ops.filter_mix": ("ops.cpu.filter_mix",),
    "ops.narrow_attention": ("ops.cpu.narrow_attention",),
    "ops.tiled_conv": ("ops.cpu.tiled_conv",),
    "ops.tiles": ("ops.cpu.tiles",),
    "ops.tokens": ("ops.patterns",),
    "registry": ("learners.registry",),
    "runner": ("runs.runner",),
    "settings": ("config.settings",),
    "workdir": ("runs.workdir",),
    # Release 72e4857
    "baselines.bounded": ("baselines.subsampling",),
    "baselines.covariance": ("baselines.riemann",),
    "baselines.locked": ("baselines.ssvep",),
    "baselines.rhythms": ("baselines.bandpower",),
    "baselines.waveforms": ("baselines.erp",),
    "data.lazy": ("windows",),
    "data.options": ("data.settings",),
    "data.prepare": (),
    "data.prepare.scaling": ("data.preprocessing.scaling",),
    "data.splits": ("splits",),
    "explain.findings": ("explain.explanation",),
    "learners.blend": ("learners.ensemble_decoder", "learners.members"),
    "learners.roster": ("learners.selection.candidates",),
    "ops.forms": ("ops.backend",),
    "report.learnt": ("report.interpretation",),
    "runs.live": ("inference.streaming",),
    "runs.members": ("learners.fitted_run",),
    "runs.saved": ("runs.loading",),
    "runs.trained": ("inference.trained_model",),
}


class _Renamed(NamedTuple):
    """The current module and name of a class, and the current name of each field that has been renamed."""

    module: str
    name: str
    fields: Mapping[str, str] = {}


_CANDIDATE_FIELDS = {"each_subject": "per_subject", "kinds": "signal_types", "costly": "is_costly"}
_ENSEMBLE_FIELDS = {"parts": "members", "account": "selection"}

# Each pickled class by its old module and name.
_RENAMED = {
    # Release 72e4857
    ("baselines.rhythms", "BandPatterns"): _Renamed("baselines.bandpower", "FilterBankCSP"),
    ("baselines.waveforms", "XdawnCovariances"): _Renamed("baselines.erp", "SharedXdawnCovariances"),
    ("baselines.features", "ChannelFeatures"): _Renamed("baselines.features", "TsfreshFeatures"),
    ("baselines.regressors", "LowAgainstHigh"): _Renamed("baselines.regressors", "MedianSplitTransformer"),
    ("baselines.locked", "Cosines"): _Renamed("baselines.ssvep", "DiscreteCosineTransform"),
    ("baselines.locked", "Templates"): _Renamed("baselines.ssvep", "TRCAClassifier"),
    ("baselines.locked", "Correlations"): _Renamed("baselines.ssvep", "FilterBankCCA"),
    ("baselines.locked", "Strongest"): _Renamed("baselines.ssvep", "MaxCorrelationClassifier"),
    ("baselines.locked", "CorrelationSpectrum"): _Renamed("baselines.ssvep", "CCASpectrum"),
    ("baselines.locked", "Telling"): _Renamed("baselines.ssvep", "FRatioWeighting"),
    ("baselines.steps", "Shrunk"): _Renamed("baselines.steps", "ShrunkCovariances"),
    ("baselines.steps", "LeadingComponents"): _Renamed("baselines.steps", "CappedPCA"),
    ("baselines.bounded", "OnASample"): _Renamed("baselines.subsampling", "SubsampledClassifier"),
    ("baselines.tangent", "Tangents"): _Renamed("baselines.tangent", "FilterBankTangentSpace"),
    ("learners.blend", "Blend"): _Renamed("learners.ensemble_decoder", "EnsembleDecoder", _ENSEMBLE_FIELDS),
    ("learners.blend", "Candidate"): _Renamed("learners.members", "Candidate", _CANDIDATE_FIELDS),
    ("learners.blend", "Part"): _Renamed("learners.members", "EnsembleMember"),
    ("learners.roster", "Entrant"): _Renamed("learners.members", "Candidate", _CANDIDATE_FIELDS),
    ("runs.members", "Member"): _Renamed("learners.fitted_run", "FittedRun"),
}


def install() -> None:
    """Make the old module names importable."""
    sys.meta_path.append(_OldModuleFinder())


def names_of(old_module: str) -> Callable[[str], Any]:
    """Return the module-level `__getattr__` that finds the names of an old module."""

    def find(name: str) -> Any:
        if (old_module, name) in _RENAMED:
            return _class_for_pickles(old_module, name)
        if not name.startswith("__"):
            for new_module in map(_import, _MOVED.get(old_module, ())):
                if hasattr(new_module, name):
                    return getattr(new_module, name)
        raise AttributeError(f"module 'jeeg.{old_module}' has no attribute '{name}'")

    return find


def _import(module: str) -> ModuleType:
    return importlib.import_module(f"jeeg.{module}")


class _OldModuleFinder:
    """Imports the modules in `_MOVED`. As the last finder, it is asked only for names that do not exist."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name.startswith("jeeg.") and name.removeprefix("jeeg.") in _MOVED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        module.__dict__["__getattr__"] = names_of(module.__name__.removeprefix("jeeg."))


def _become(instance: Any, cls: type, state: Mapping[str, Any]) -> None:
    """Turn an object that is being unpickled into an instance of `cls`, which may be frozen."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}
    instance.__dict__.update({**defaults, **state})  # a later release may have added fields
    instance.__class__ = cls


@functools.cache
def _class_for_pickles(old_module: str, old_name: str) -> type:
    """Return the renamed class, or if its fields have other names too, a stand-in that unpickles as it."""
    renamed = _RENAMED[old_module, old_name]
    cls = getattr(_import(renamed.module), renamed.name)
    if not renamed.fields:
        return cls

    class StandIn:
        def __setstate__(self, state: Mapping[str, Any]) -> None:
            _become(self, cls, {renamed.fields.get(key, key): value for key, value in state.items()})

    return StandIn


class Member:
    """A pickled run of release 63b0dd8. It has `scaling` and `fitted` where a `FittedRun` has a decoder."""


class TrainedModel:
    """A pickled model of release 63b0dd8, which unpickles as the current `TrainedModel`."""

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        shape_fields = ("classes", "ch_names", "sfreq", "n_samples", "tmin")
        shape = _import("data.dataset").Shape(*(state[name] for name in shape_fields))
        members = tuple(_upgrade_member(member, state["config"], shape) for member in state["members"])
        _become(self, _import("inference.trained_model").TrainedModel, {**state, "members": members})


def _upgrade_member(member: Any, config: Any, shape: Any) -> Any:
    """Turn a `Member`, whose `fitted` is a network's variables or a pipeline, into a `FittedRun`."""
    if isinstance(member.fitted, dict):
        network = _import("learners.network")
        decoder = network.NetworkDecoder(network.NetworkLearner(config), shape, member.scaling, member.fitted)
    else:
        preparation = _import("data.dataset").Preparation.of(config.data)
        pipeline = _import("learners.pipeline")
        decoder = pipeline.PipelineDecoder(preparation, shape, member.scaling, member.fitted)
    return _import("learners.fitted_run").FittedRun(member.seed, member.fold, decoder, member.seen)
