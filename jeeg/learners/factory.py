"""Make the learner that a config describes.

Learners are imported when they are first needed, so that a scikit-learn pipeline runs without Flax.
"""

from jeeg.config import Config
from jeeg.learners import fine_tuning, registry
from jeeg.learners.base import Learner
from jeeg.learners.configs import resolve
from jeeg.learners.fine_tuning import FineTuningLearner, PooledPretraining, Pretraining

__all__ = ["make_learner", "resolve"]


def make_learner(config: Config, init_from: Pretraining | None = None) -> Learner:
    """Return the learner of a config, with the search, calibration and fine-tuning that it asks for.

    Args:
        config: A resolved config.
        init_from: The stored weights that `train.init_from` names. Work folders are read by `jeeg.runs`,
            so the caller passes them in. They are needed for fitting only.

    Returns:
        An unfitted learner.
    """
    learner = _make_single_stage_learner(config)
    if learner.capabilities.warm_start and (config.finetunes_subjects or config.split.calibrates):
        pooled_config = fine_tuning.pretraining_config(config)
        pretraining = PooledPretraining(config, make_learner(pooled_config, init_from))
        return FineTuningLearner(_make_single_stage_learner(fine_tuning.subject_config(config)), pretraining)
    if init_from:
        return FineTuningLearner(learner, init_from)
    return learner


def _make_single_stage_learner(config: Config) -> Learner:
    """Return a learner without pre-training. Composite learners are given this function for their members."""
    entry = registry.entry(config.model)
    can_be_fine_tuned = entry.capabilities.warm_start and not config.search.candidates
    if config.split.calibrates and not can_be_fine_tuned:
        from jeeg.learners.calibration import CalibrationLearner

        return CalibrationLearner(config, _make_single_stage_learner)
    # `auto` and `ensemble` have no default search space.
    if config.search.candidates and (config.search.space or not entry.is_composite):
        from jeeg.learners.selection.search import SearchLearner

        return SearchLearner(config, _make_single_stage_learner)
    match entry.learner_type:
        case "auto":
            from jeeg.learners.selection.auto import AutoLearner

            return AutoLearner(config, _make_single_stage_learner)
        case "ensemble":
            from jeeg.learners.ensemble import EnsembleLearner

            return EnsembleLearner(config, _make_single_stage_learner)
        case "network":
            from jeeg.learners.network import NetworkLearner

            return NetworkLearner(config)
        case "pipeline":
            from jeeg.learners.pipeline import PipelineLearner

            return PipelineLearner(config)
