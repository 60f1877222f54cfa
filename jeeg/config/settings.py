"""The typed, checked form of a config. docs/config.md describes each key."""

import dataclasses
import json
from typing import Any, Literal

from jeeg.data.settings import DataSettings
from jeeg.schema import check
from jeeg.splits import SplitSettings

MOST_SEEDS = 10_000


def _check_range(settings: Any, section: str, names: str, low: float, below: float | None = None) -> None:
    for name in names.split():
        value = getattr(settings, name)
        if value is not None:
            rule = f"at least {low}" + ("" if below is None else f" and below {below}")
            check(value >= low and (below is None or value < below), f"{section}.{name}", value, rule)


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """The `train.*` keys: how a network is fitted."""

    epochs: int = 30
    batch_size: int = 64
    learning_rate: float = 1e-3
    optimizer: Literal["adamw", "adam"] = "adamw"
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

    def __post_init__(self) -> None:
        _check_range(self, "train", "epochs batch_size patience score_last_epochs", 1)
        _check_range(self, "train", "weight_decay subject_epochs", 0)
        _check_range(self, "train", "warmup label_smoothing average", 0, 1)
        for name in ("learning_rate", "subject_learning_rate"):
            check(getattr(self, name) > 0, f"train.{name}", getattr(self, name), "positive")
        check(self.clip_norm is None or self.clip_norm > 0, "train.clip_norm", self.clip_norm, "positive")
        check(all(0 <= b < 1 for b in self.betas), "train.betas", self.betas, "at least 0 and below 1")
        if isinstance(self.class_weights, tuple):
            check(
                min(self.class_weights, default=0) > 0, "train.class_weights", self.class_weights, "positive"
            )
        alone = self.score_last_epochs == 1 or (self.select == "last" and self.patience is None)
        rule = "1, unless train.select is 'last' and train.patience is none"
        check(alone, "train.score_last_epochs", self.score_last_epochs, rule)


@dataclasses.dataclass(frozen=True)
class AugmentSettings:
    """The `augment.*` keys: random changes to each training batch."""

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

    def __post_init__(self) -> None:
        _check_range(self, "augment", "segments downsample", 1)
        _check_range(self, "augment", "noise mixup downsample_noise frequency_shift band_stop time_mask", 0)
        check(0 <= self.rotation <= 90, "augment.rotation", self.rotation, "from 0 to 90 degrees")
        if edges := self.band_stop_range:
            check(0 <= edges[0] < edges[1], "augment.band_stop_range", edges, "LOW,HIGH in Hz, rising")
        _check_range(self, "augment", "shift channel_dropout", 0, 1)
        for name in ("surrogate", "recombine", "time_reversal", "sign_flip"):
            value = getattr(self, name)
            check(0 <= value <= 1, f"augment.{name}", value, "a probability, from 0 to 1")


@dataclasses.dataclass(frozen=True)
class ComputeSettings:
    """The `compute.*` keys. They change no result, so a work folder can be resumed with other values."""

    devices: int | None = None
    group_size: int | None = None
    memory_gb: float | None = None
    checkpoint_seconds: float = 30.0

    def __post_init__(self) -> None:
        _check_range(self, "compute", "devices group_size", 1)
        _check_range(self, "compute", "checkpoint_seconds", 0)
        check(self.memory_gb is None or self.memory_gb > 0, "compute.memory_gb", self.memory_gb, "positive")


@dataclasses.dataclass(frozen=True)
class AutoSettings:
    """The `auto.*` keys."""

    effort: Literal["quick", "normal", "thorough"] = "normal"


@dataclasses.dataclass(frozen=True)
class SearchSettings:
    """The `search.*` keys: settings that each run chooses on its own training trials."""

    candidates: int = 0
    space: str | None = None
    folds: int = 3

    def __post_init__(self) -> None:
        _check_range(self, "search", "candidates", 0, 1001)
        _check_range(self, "search", "folds", 2, 101)
        rule = "2 or more for search.space to be searched"
        check(self.candidates > 0 or not self.space, "search.candidates", self.candidates, rule)


SECTIONS: dict[str, Any] = {
    "data": DataSettings,
    "split": SplitSettings,
    "train": TrainSettings,
    "augment": AugmentSettings,
    "compute": ComputeSettings,
    "auto": AutoSettings,
    "search": SearchSettings,
}


@dataclasses.dataclass(frozen=True)
class Config:
    """A whole config. `model` is a registry name, and `fields` holds the other `model.*` keys."""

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

    def __post_init__(self) -> None:
        check(1 <= self.seeds <= MOST_SEEDS, "seeds", self.seeds, f"at least 1 and at most {MOST_SEEDS:,}")

    @property
    def finetunes_subjects(self) -> bool:
        """Whether each subject's network starts from one that was trained on all subjects."""
        return self.split.protocol == "per_subject" and self.train.subject_epochs > 0

    def for_each_subject(self) -> "Config":
        """Return the config of the stage that tunes a pooled network to one subject."""
        how = self.train
        own = {"epochs": how.subject_epochs, "learning_rate": how.subject_learning_rate, "init_from": None}
        return dataclasses.replace(self, train=dataclasses.replace(how, **own))  # type: ignore[arg-type]

    def to_dict(self) -> dict[str, Any]:
        """Return the config as JSON holds it. A value that JSON lacks, such as a function, gives its name."""
        sections = {name: dataclasses.asdict(getattr(self, name)) for name in SECTIONS}
        whole = {"seeds": self.seeds, "model": {"name": self.model, **self.fields}, **sections}
        return dict(json.loads(json.dumps(whole, default=_name)))


def _name(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "__qualname__", repr(value))
