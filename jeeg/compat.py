"""The module and class names of earlier releases, which stored models, pickles and scripts still hold.

Nothing in jeeg uses them. Each is looked up only when a program or a pickle asks for it. When a module
moves, add a line to `_MOVED`. When a pickled class or one of its fields is renamed, add one to `_RENAMED`.
"""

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
    "cores": ("parallel",),
    "data.curves": ("splits.learning_curves",),
    "data.drawing": ("splits.sampling",),
    "data.inner": ("splits.nested_cv",),
    "data.kinds": ("data.channel_types",),
    "data.labelling": ("data.label_sources",),
    "data.layouts": ("data.device_layouts",),
    "data.lazy": ("windows",),
    "data.matching": ("data.new_data",),
    "data.naming": ("data.file_names",),
    "data.neighbours": ("splits.groups",),
    "data.options": ("data.settings",),
    "data.prepare": (),
    "data.prepare.causal": ("data.preprocessing.causal",),
    "data.prepare.channels": ("data.preprocessing.channels",),
    "data.prepare.continuous": ("data.preprocessing.continuous",),
    "data.prepare.covering": ("data.preprocessing.windows",),
    "data.prepare.cutting": ("data.preprocessing.epoching",),
    "data.prepare.events": ("data.preprocessing.events",),
    "data.prepare.filters": ("data.preprocessing.filters",),
    "data.prepare.finishing": ("data.preprocessing.finishing",),
    "data.prepare.merging": ("data.preprocessing.merging",),
    "data.prepare.overlaps": ("data.preprocessing.overlaps",),
    "data.prepare.quality": ("data.preprocessing.quality",),
    "data.prepare.rejection": ("data.preprocessing.rejection",),
    "data.prepare.repeats": ("data.preprocessing.duplicates",),
    "data.prepare.scaling": ("data.preprocessing.scaling",),
    "data.prepare.spans": ("data.preprocessing.spans",),
    "data.prepare.targets": ("data.preprocessing.targets",),
    "data.prepare.units": ("data.preprocessing.units",),
    "data.prepare.whitening": ("data.preprocessing.whitening",),
    "data.readers.clocks": ("data.readers.timestamps",),
    "data.readers.companions": ("data.readers.sidecars",),
    "data.splits": ("splits",),
    "data.survey": ("data.inspection",),
    "explain.findings": ("explain.explanation",),
    "explain.separation": ("explain.separability",),
    "learners.adapting": ("learners.calibration",),
    "learners.auto": ("learners.selection.auto",),
    "learners.blend": ("learners.ensemble_decoder", "learners.members"),
    "learners.export": ("inference.export",),
    "learners.judges": ("learners.selection.scorers",),
    "learners.protocols": ("learners.base",),
    "learners.race": ("learners.selection.racing",),
    "learners.roster": ("learners.selection.candidates",),
    "learners.search": ("learners.selection.search",),
    "learners.space": ("learners.selection.search_space",),
    "learners.stopwatch": ("learners.step_timing",),
    "models.contract": ("models.base",),
    "ops.agreement": ("ops.selftest",),
    "ops.forms": ("ops.backend",),
    "report.beyond_classes": ("report.regression",),
    "report.blend_sections": ("report.ensemble_sections",),
    "report.data_curves": ("report.learning_curves",),
    "report.heads": ("report.topomap",),
    "report.learnt": ("report.interpretation",),
    "report.learnt_figures": ("report.interpretation_figures",),
    "report.learnt_stems": ("report.stem_figures",),
    "report.many_datasets": ("report.multi_dataset",),
    "report.method": ("report.methods",),
    "runs.choice": ("inference.fold_selection",),
    "runs.finetune": ("runs.init_from",),
    "runs.live": ("inference.streaming",),
    "runs.lsl": ("inference.lsl",),
    "runs.members": ("learners.fitted_run",),
    "runs.predicted": ("inference.prediction_table",),
    "runs.sameness": ("runs.provenance",),
    "runs.saved": ("runs.loading",),
    "runs.stages": ("runs.fitting",),
    "runs.tidy": ("runs.score_tables",),
    "runs.trained": ("inference.trained_model",),
    "stats.entry": ("stats.model_scores",),
    "stats.headline": ("stats.overall_row",),
    "stats.meta": ("stats.meta_analysis",),
    "stats.paired": ("stats.paired_tests",),
    "stats.wholes": ("stats.aggregation",),
    "studies.write_up": ("studies.reporting",),
    "training.flat": ("training.flat_network",),
    "training.hosts": ("training.distributed",),
    "training.keeping": ("training.compile_cache",),
    "training.toolchain": ("training.kernel_build",),
    "training.transforms": ("training.augmentation",),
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
            for new_module in map(_import, _MOVED[old_module]):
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
    instance.__dict__.update(state)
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
