"""Module names of earlier releases that stored models, pickles and scripts still hold.

Nothing in jeeg uses them. Each is looked up only when a program or a pickle asks for it.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old module: the modules that hold its names now.
_MOVED = {
    # Release 63b0dd8
    "config": ("learners.factory",),
    "data.scaling": ("data.preprocessing.scaling",),
    "data.settings": ("data.settings",),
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
    "learners.export": ("inference.export",),
    "learners.judges": ("learners.selection.scorers",),
    "learners.protocols": ("learners.base",),
    "learners.race": ("learners.selection.racing",),
    "learners.roster": ("learners.selection.candidates",),
    "learners.search": ("learners.selection.search",),
    "learners.space": ("learners.selection.search_space",),
    "learners.stacking": ("learners.selection.stacking",),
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


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"jeeg.{name}")


def names_of(old: str) -> Callable[[str], Any]:
    """Return the `__getattr__` of an old module."""

    def find(name: str) -> Any:
        for home in () if name.startswith("__") else _MOVED[old]:
            if hasattr(module := _module(home), name):
                return getattr(module, name)
        raise AttributeError(f"module 'jeeg.{old}' has no attribute '{name}'")

    return find


class _OldModules:
    """The last of Python's finders, so it is asked only for what does not exist."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        known = name.startswith("jeeg.") and name.removeprefix("jeeg.") in _MOVED
        return ModuleSpec(name, self, is_package=True) if known else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = names_of(module.__name__.removeprefix("jeeg."))


def install() -> None:
    """Let the old names be imported."""
    sys.meta_path.append(_OldModules())


class Member:
    """A pickled run, which held its scaling and its fitted model where it now holds a decoder."""


class TrainedModel:
    """A pickled model, which becomes today's as it is read."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__class__ = _module("inference.trained_model").TrainedModel
        config, shape = state["config"], self.shape  # type: ignore[attr-defined]

        def today(old: Any) -> Any:
            if isinstance(old.fitted, dict):
                network = _module("learners.network")
                decoder = network.NetworkDecoder(
                    network.NetworkLearner(config), shape, old.scaling, old.fitted
                )
            else:
                preparation = _module("data.dataset").Preparation.of(config.data)
                decoder = _module("learners.pipeline").PipelineDecoder(
                    preparation, shape, old.scaling, old.fitted
                )
            return _module("learners.fitted_run").Member(old.seed, old.fold, decoder, old.seen)

        vars(self)["members"] = tuple(map(today, state["members"]))
