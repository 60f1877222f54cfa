"""`Config`, a config whose values are typed and checked, with a dataclass for each section of keys.

docs/config.md describes each key. To add one, add a field whose default keeps the old behaviour, and check
its range in `__post_init__`. The `data.*` and `split.*` keys are defined in their own packages.
"""

import dataclasses
import json
import re
from typing import Any, Literal, NamedTuple

from jeeg.data.settings import DataSettings
from jeeg.schema import check
from jeeg.splits import SplitSettings

MAX_SEEDS = 10_000
_MAX_SEARCH_CANDIDATES = 1000
_MAX_SEARCH_FOLDS = 100
_MAX_ROTATION_DEGREES = 90
_RATE_AND_MINIMUM = re.compile(r"(sensitivity|specificity):(\d*\.?\d+)")


def _check_at_least(key: str, value: float | None, minimum: int) -> None:
    check(value is None or value >= minimum, key, value, f"at least {minimum}")


def _check_range(key: str, value: float, minimum: int, *, below: int) -> None:
    check(minimum <= value < below, key, value, f"at least {minimum} and below {below}")


def _check_positive(key: str, value: float | None) -> None:
    check(value is None or value > 0, key, value, "positive")


def _check_probability(key: str, value: float) -> None:
    check(0 <= value <= 1, key, value, "a probability, from 0 to 1")


class ThresholdGoal(NamedTuple):
    """A value of `train.threshold`: a metric to maximise, or one that must reach a `minimum`."""

    metric: str
    minimum: float | None = None

    @classmethod
    def parse(cls, text: str) -> "ThresholdGoal":
        """Read a value such as `f1` or `sensitivity:0.9`, or raise a `ConfigError`."""
        if text in ("balanced_accuracy", "f1"):
            return cls(text)
        match = _RATE_AND_MINIMUM.fullmatch(text)
        metric, minimum = (match[1], float(match[2])) if match else (text, 0.0)
        rule = "none, balanced_accuracy, f1, sensitivity:MIN or specificity:MIN, with MIN above 0 and up to 1"
        check(0 < minimum <= 1, "train.threshold", text, rule)
        return cls(metric, minimum)


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """The `train.*` keys: how a network is fitted.

    `class_weights`, `threshold` and `context` apply to every learner.
    """

    epochs: int = 30
    batch_size: int = 64
    learning_rate: float = 1e-3
    optimizer: str = "adamw"
    weight_decay: float = 0.01
    betas: tuple[float, float] = (0.9, 0.999)
    schedule: Literal["constant", "cosine", "linear", "step"] = "cosine"
    warmup: float = 0.0
    clip_norm: float | None = None
    label_smoothing: float = 0.0
    class_weights: Literal["balanced"] | tuple[float, ...] | None = None
    select: Literal["best", "last"] = "best"
    monitor: Literal["loss", "accuracy"] = "loss"
    patience: int | None = None
    average: float = 0.0
    score_last_epochs: int = 1
    subject_epochs: int = 0
    subject_learning_rate: float = 1e-3
    init_from: str | None = None
    init_fold: str | None = None
    precision: Literal["float32", "bfloat16"] = "float32"
    threshold: str | None = None
    loss: str = "default"
    freeze: tuple[str, ...] | None = None
    pretrain: str | None = None
    pretrain_epochs: int = 20
    pretrain_on_test: bool = False
    context: Literal["past", "both"] | None = None

    def __post_init__(self) -> None:
        _check_at_least("train.epochs", self.epochs, 1)
        _check_at_least("train.pretrain_epochs", self.pretrain_epochs, 0)
        _check_at_least("train.batch_size", self.batch_size, 1)
        _check_at_least("train.patience", self.patience, 1)
        _check_at_least("train.score_last_epochs", self.score_last_epochs, 1)
        _check_at_least("train.weight_decay", self.weight_decay, 0)
        _check_at_least("train.subject_epochs", self.subject_epochs, 0)
        _check_range("train.warmup", self.warmup, 0, below=1)
        _check_range("train.label_smoothing", self.label_smoothing, 0, below=1)
        _check_range("train.average", self.average, 0, below=1)
        _check_positive("train.learning_rate", self.learning_rate)
        _check_positive("train.subject_learning_rate", self.subject_learning_rate)
        _check_positive("train.clip_norm", self.clip_norm)
        check(all(0 <= beta < 1 for beta in self.betas), "train.betas", self.betas, "at least 0 and below 1")
        if isinstance(self.class_weights, tuple):
            smallest = min(self.class_weights, default=0)
            check(smallest > 0, "train.class_weights", self.class_weights, "positive")
        if self.threshold is not None:
            ThresholdGoal.parse(self.threshold)
        if self.select != "last" or self.patience is not None:
            rule = "1, unless train.select is 'last' and train.patience is none"
            check(self.score_last_epochs == 1, "train.score_last_epochs", self.score_last_epochs, rule)

    @property
    def needs_validation(self) -> bool:
        """Whether a network selects an epoch or stops early, for which it needs validation trials."""
        return self.select == "best" or self.patience is not None


@dataclasses.dataclass(frozen=True)
class AugmentSettings:
    """The `augment.*` keys: data augmentation, drawn anew for each training batch."""

    surrogate: float = 0.0
    recombine: float = 0.0
    segments: int = 8
    noise: float = 0.0
    shift: float = 0.0
    channel_dropout: float = 0.0
    mixup: float = 0.0
    downsample: int = 1
    downsample_noise: float = 0.5
    rotation: float = 0.0
    rotation_axes: Literal["x", "y", "z", "xy", "xz", "yz", "xyz"] = "z"
    frequency_shift: float = 0.0
    band_stop: float = 0.0
    band_stop_range: tuple[float, float] | None = None
    time_mask: float = 0.0
    time_reversal: float = 0.0
    sign_flip: float = 0.0
    custom: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        _check_at_least("augment.segments", self.segments, 1)
        _check_at_least("augment.downsample", self.downsample, 1)
        _check_at_least("augment.noise", self.noise, 0)
        _check_at_least("augment.mixup", self.mixup, 0)
        _check_at_least("augment.downsample_noise", self.downsample_noise, 0)
        _check_at_least("augment.frequency_shift", self.frequency_shift, 0)
        _check_at_least("augment.band_stop", self.band_stop, 0)
        _check_at_least("augment.time_mask", self.time_mask, 0)
        rule = f"from 0 to {_MAX_ROTATION_DEGREES} degrees"
        check(0 <= self.rotation <= _MAX_ROTATION_DEGREES, "augment.rotation", self.rotation, rule)
        if self.band_stop_range:
            low, high = self.band_stop_range
            check(0 <= low < high, "augment.band_stop_range", self.band_stop_range, "LOW,HIGH in Hz, rising")
        _check_range("augment.shift", self.shift, 0, below=1)
        _check_range("augment.channel_dropout", self.channel_dropout, 0, below=1)
        _check_probability("augment.surrogate", self.surrogate)
        _check_probability("augment.recombine", self.recombine)
        _check_probability("augment.time_reversal", self.time_reversal)
        _check_probability("augment.sign_flip", self.sign_flip)


@dataclasses.dataclass(frozen=True)
class ComputeSettings:
    """The `compute.*` keys. They change no result, so a work folder can be resumed with other values."""

    devices: int | None = None
    group_size: int | None = None
    memory_gb: float | None = None
    checkpoint_seconds: float = 30.0

    def __post_init__(self) -> None:
        _check_at_least("compute.devices", self.devices, 1)
        _check_at_least("compute.group_size", self.group_size, 1)
        _check_at_least("compute.checkpoint_seconds", self.checkpoint_seconds, 0)
        _check_positive("compute.memory_gb", self.memory_gb)


@dataclasses.dataclass(frozen=True)
class AutoSettings:
    """The `auto.*` keys: which candidates the `auto` learner tries, and what it selects them for."""

    effort: Literal["quick", "normal", "thorough"] = "normal"
    metric: Literal["accuracy", "balanced_accuracy", "kappa", "f1_macro", "roc_auc"] = "accuracy"
    include: tuple[str, ...] | None = None


@dataclasses.dataclass(frozen=True)
class SearchSettings:
    """The `search.*` keys: a hyperparameter search inside each run, by nested cross-validation."""

    candidates: int = 0
    space: str | None = None
    folds: int = 3

    def __post_init__(self) -> None:
        _check_range("search.candidates", self.candidates, 0, below=_MAX_SEARCH_CANDIDATES + 1)
        _check_range("search.folds", self.folds, 2, below=_MAX_SEARCH_FOLDS + 1)
        if self.space:
            rule = (
                "at least 1 with search.space (the first is the config itself, so 2 or more try other values)"
            )
            check(self.candidates > 0, "search.candidates", self.candidates, rule)


@dataclasses.dataclass(frozen=True)
class ScoreSettings:
    """The `score.*` keys. They change no model, so a finished folder is scored again with other values."""

    positive_class: str | None = None
    selection_seconds: float | None = None

    def __post_init__(self) -> None:
        if self.selection_seconds is not None:
            check(self.selection_seconds > 0, "score.selection_seconds", self.selection_seconds, "above 0")


@dataclasses.dataclass(frozen=True)
class AuditSettings:
    """The `audit.*` keys. They change no model, so a finished folder is audited again with other values."""

    artifacts: bool = True


# The name of each section of a config, and its dataclass.
SECTIONS: dict[str, Any] = {
    "data": DataSettings,
    "split": SplitSettings,
    "train": TrainSettings,
    "augment": AugmentSettings,
    "compute": ComputeSettings,
    "auto": AutoSettings,
    "search": SearchSettings,
    "score": ScoreSettings,
    "audit": AuditSettings,
}


@dataclasses.dataclass(frozen=True)
class Config:
    """A complete, checked config. `resolve`, in learners/configs.py, makes one from a `ConfigDict`.

    Attributes:
        seeds: How many seeds to train: 0 to `seeds - 1`.
        model: The value of `model.name`, a name in the registry of learners.
        fields: The other `model.*` keys, without the prefix.
        data, split, train, augment, compute, auto, search, score, audit: The keys of each section.
    """

    seeds: int
    model: str
    fields: dict[str, Any]
    data: DataSettings
    split: SplitSettings
    train: TrainSettings
    augment: AugmentSettings
    compute: ComputeSettings
    auto: AutoSettings = AutoSettings()
    search: SearchSettings = SearchSettings()
    score: ScoreSettings = ScoreSettings()
    audit: AuditSettings = AuditSettings()

    def __post_init__(self) -> None:
        check(1 <= self.seeds <= MAX_SEEDS, "seeds", self.seeds, f"at least 1 and at most {MAX_SEEDS:,}")

    @property
    def finetunes_subjects(self) -> bool:
        """Whether each subject's network starts from one that was trained on all subjects."""
        return self.split.one_model_per_subject and self.train.subject_epochs > 0

    @property
    def pretrains(self) -> bool:
        """Whether a network is first trained without labels."""
        return self.train.pretrain is not None and self.train.pretrain_epochs > 0

    def for_each_subject(self) -> "Config":
        """Return the config of the stage that fine-tunes a pooled network on one subject."""
        train = dataclasses.replace(
            self.train,
            epochs=self.train.subject_epochs,
            learning_rate=self.train.subject_learning_rate,
            init_from=None,
            pretrain=None,
        )
        return dataclasses.replace(self, train=train)

    def to_dict(self) -> dict[str, Any]:
        """Return the config as config.json holds it: nested dicts, with lists in place of tuples."""
        sections = {name: dataclasses.asdict(getattr(self, name)) for name in SECTIONS}
        nested = {"seeds": self.seeds, "model": {"name": self.model, **self.fields}, **sections}
        return dict(json.loads(json.dumps(nested, default=_to_json)))


def _to_json(value: Any) -> Any:
    """Represent a value that JSON has no type for: an array by a list, a function or class by its name."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__qualname__", repr(value))
