"""Make the learner that a config describes.

Learners are imported when they are first needed, so that a scikit-learn pipeline runs without Flax.
"""

from collections.abc import Callable

from jeeg.config import Config
from jeeg.errors import ConfigError
from jeeg.learners import fine_tuning, registry
from jeeg.learners.base import Learner
from jeeg.learners.class_weights import ReweightedStackLearner, with_class_weights
from jeeg.learners.cleaning import with_cleaning
from jeeg.learners.configs import resolve
from jeeg.learners.fine_tuning import FineTuningLearner, PooledPretraining, Pretraining
from jeeg.learners.members import MakeLearner
from jeeg.learners.threshold import ThresholdLearner

__all__ = ["make_learner", "resolve"]


def make_learner(config: Config, init_from: Pretraining | None = None) -> Learner:
    """Return the learner of a config, wrapped for any search, cleaning, fine-tuning and so on.

    Args:
        config: A resolved config.
        init_from: The stored weights that `train.init_from` names. Work folders are read by `jeeg.runs`,
            so the caller passes them in. They are needed for fitting only.

    Returns:
        An unfitted learner.
    """
    learner = _make_learner_with_pretraining(config, init_from)
    if config.train.context:
        from jeeg.learners.temporal_context import TemporalContextLearner

        return TemporalContextLearner(config, learner)
    return ThresholdLearner(config, learner) if config.train.threshold else learner


def _make_learner_with_pretraining(config: Config, init_from: Pretraining | None) -> Learner:
    # Cleaning lies inside fine-tuning, because a pooled network has other training trials than its runs.
    learner = with_cleaning(config, _make_single_stage_learner)
    if learner.capabilities.warm_start and (config.finetunes_subjects or config.split.calibrates):
        pooled_config = fine_tuning.pretraining_config(config)
        pretraining = PooledPretraining(config, _make_learner_with_pretraining(pooled_config, init_from))
        subject_learner = with_cleaning(fine_tuning.subject_config(config), _make_single_stage_learner)
        return FineTuningLearner(subject_learner, pretraining)
    if init_from:
        return FineTuningLearner(learner, init_from)
    return learner


def _make_single_stage_learner(config: Config) -> Learner:
    """Return a learner that starts from no other one. Composite learners make their members with this."""
    entry = registry.entry(config.model)
    if entry.capabilities.uses_effort:
        _check_auto_metric(config)
    can_be_fine_tuned = entry.capabilities.warm_start and not config.search.candidates
    if config.split.calibrates and not can_be_fine_tuned:
        from jeeg.learners.calibration import CalibrationLearner

        return _make_stack(CalibrationLearner, config)
    # `auto` and `ensemble` have no default search space.
    if config.search.candidates and (config.search.space or not entry.is_composite):
        from jeeg.learners.selection.search import SearchLearner

        return SearchLearner(config, _make_single_stage_learner)
    match entry.learner_type:
        case "auto":
            from jeeg.learners.selection.auto import AutoLearner

            return _make_stack(AutoLearner, config)
        case "ensemble":
            from jeeg.learners.ensemble import EnsembleLearner

            return EnsembleLearner(config, _make_single_stage_learner)
        case "network":
            from jeeg.learners.network import NetworkLearner

            if not config.pretrains:
                return NetworkLearner(config)
            from jeeg.learners.self_supervised import SelfSupervisedPretraining

            return FineTuningLearner(NetworkLearner(config), SelfSupervisedPretraining(config))
        case "pipeline":
            from jeeg.learners.pipeline import PipelineLearner

            return PipelineLearner(config)


def _check_auto_metric(config: Config) -> None:
    """Refuse what would add to the metric's decision rule, or undo it."""
    metric = config.auto.metric
    if metric in ("accuracy", "roc_auc"):  # these keep the most probable class
        return
    if config.train.class_weights:
        raise ConfigError(f"auto.metric={metric} weights the classes itself. Unset train.class_weights.")
    if config.split.calibrates:
        raise ConfigError(
            f"split.calibration would undo the decision rule of auto.metric={metric}. Leave auto.metric at "
            "accuracy, and set train.class_weights=balanced."
        )


def _make_stack(learner_class: Callable[[Config, MakeLearner], Learner], config: Config) -> Learner:
    """Return a learner that stacks its members. Class weights apply to the stack, and not to them."""
    learner = learner_class(with_class_weights(config, None), _make_single_stage_learner)
    return ReweightedStackLearner(config, learner) if config.train.class_weights else learner
