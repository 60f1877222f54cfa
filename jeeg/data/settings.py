"""The `data.*` config keys, and the role that each plays."""

import dataclasses
import enum
import re
from typing import Any, Literal

from jeeg.data import electrodes
from jeeg.errors import ConfigError, suggest
from jeeg.schema import check

Axis = Literal["trial", "channel", "sample"]
# What `data.variables` can name in a file of arrays.
VARIABLE_ROLES = ("X", "y", "sfreq", "ch_names", "subject", "session")


class KeyRole(enum.Flag):
    """How a key is treated. Every list of `data.*` keys is derived from these, through `data_keys`.

    A key without a role is part of the cache key and of a work folder's identity, is shared by all learners,
    and may be given another value for a prediction.
    """

    # It does not change the loaded trials, so it is left out of the cache key.
    NOT_IN_CACHE_KEY = enum.auto()
    # It changes no result, so a work folder can be resumed with another value.
    NOT_IN_IDENTITY = enum.auto()
    # It sets up one of the steps in `preprocessing/steps.py`, and so changes the values of a trial.
    PREPROCESSING = enum.auto()
    # It is in Hz or seconds, so it cannot be applied to an array without a sampling rate.
    NEEDS_SFREQ = enum.auto()
    # Each learner, such as a member of an ensemble, may have its own value. See `dataset.Preparation`.
    PER_LEARNER = enum.auto()
    # It is learnt in each run, from that run's training trials.
    LEARNT = enum.auto()
    # A prediction must use the value that the model was trained with.
    FIXED_BY_MODEL = enum.auto()
    # It drops trials, so it is switched off for a prediction.
    TRAINING_ONLY = enum.auto()
    # It decides which trials there are and what their labels are, so compared configs must agree on it.
    DEFINES_TRIALS = enum.auto()
    # It can describe a live stream.
    FOR_STREAM = enum.auto()


def _key(default: Any, *roles: KeyRole) -> Any:
    return dataclasses.field(default=default, metadata={"roles": roles})


@dataclasses.dataclass(frozen=True)
class DataSettings:
    """What to read and how to preprocess it. docs/data.md describes each key.

    The keys with the role `PREPROCESSING` are the one specification of preprocessing, for files, `Trials` in
    memory and live streams. New fields go at the end, so that positional arguments keep their meaning.
    """

    # Which trials
    source: str = _key(
        "simulated",
        KeyRole.NOT_IN_CACHE_KEY,
        KeyRole.NOT_IN_IDENTITY,
        KeyRole.FIXED_BY_MODEL,
        KeyRole.DEFINES_TRIALS,
    )
    events: dict[str, str] | None = _key(None, KeyRole.DEFINES_TRIALS)  # noqa: RUF009
    window: tuple[float, float] | None = _key(None, KeyRole.PREPROCESSING, KeyRole.NEEDS_SFREQ)
    channels: tuple[str, ...] | None = _key(None, KeyRole.FIXED_BY_MODEL)
    eog: bool = False
    subjects: tuple[str, ...] | None = _key(None, KeyRole.FOR_STREAM, KeyRole.DEFINES_TRIALS)
    sessions: tuple[str, ...] | None = _key(None, KeyRole.DEFINES_TRIALS)
    artifacts: Literal["keep", "drop"] = _key("keep", KeyRole.TRAINING_ONLY)
    task: Literal["digits", "binary", "binary_by_code"] = _key("digits", KeyRole.DEFINES_TRIALS)
    balance: bool = _key(False, KeyRole.TRAINING_ONLY, KeyRole.DEFINES_TRIALS)
    per_class: int | None = _key(None, KeyRole.TRAINING_ONLY, KeyRole.DEFINES_TRIALS)
    size: tuple[int, int, int] | None = _key(None, KeyRole.DEFINES_TRIALS)

    # What a file does not state
    sfreq: float | None = _key(None, KeyRole.FOR_STREAM)
    ch_names: tuple[str, ...] | None = _key(None, KeyRole.FOR_STREAM)
    unit: Literal["auto", "V", "mV", "uV"] = _key("auto", KeyRole.FOR_STREAM)
    marker: str | None = None
    variables: dict[str, str] | None = None
    axes: tuple[Axis, ...] | None = None
    pattern: str | None = None
    labels: str | None = None
    encoding: str | None = None

    # Preprocessing
    reference: tuple[str, ...] | None = _key(None, KeyRole.PREPROCESSING)
    notch: tuple[float, ...] | None = _key(None, KeyRole.PREPROCESSING, KeyRole.NEEDS_SFREQ)
    band: tuple[float, float] | None = _key(
        None, KeyRole.PREPROCESSING, KeyRole.NEEDS_SFREQ, KeyRole.PER_LEARNER
    )
    filter: Literal["iir", "fir", "causal"] = _key("iir", KeyRole.PREPROCESSING, KeyRole.FOR_STREAM)
    resample: float | None = _key(
        None, KeyRole.PREPROCESSING, KeyRole.NEEDS_SFREQ, KeyRole.PER_LEARNER, KeyRole.FIXED_BY_MODEL
    )
    baseline: tuple[float, float] | None = _key(None, KeyRole.PREPROCESSING, KeyRole.NEEDS_SFREQ)
    merge: Literal["common", "interpolate"] = "common"
    trim: int | None = _key(None, KeyRole.PREPROCESSING)
    smooth: int = _key(1, KeyRole.PREPROCESSING)
    pool: int = _key(1, KeyRole.PREPROCESSING, KeyRole.FIXED_BY_MODEL)
    pooling: Literal["max", "mean"] = _key("max", KeyRole.PREPROCESSING)
    whiten: Literal["none", "spectrum", "channels"] = _key(
        "none", KeyRole.PREPROCESSING, KeyRole.PER_LEARNER, KeyRole.FIXED_BY_MODEL
    )
    align: bool = _key(False, KeyRole.PREPROCESSING)
    align_by: Literal["covariance", "quartiles"] = _key("covariance", KeyRole.PREPROCESSING)

    # Learnt from the training trials of each run
    reject: float | None = _key(None, KeyRole.LEARNT, KeyRole.NOT_IN_CACHE_KEY, KeyRole.TRAINING_ONLY)
    outliers: Literal["keep", "training", "paper"] = _key("keep", KeyRole.LEARNT, KeyRole.TRAINING_ONLY)
    scale: Literal["zscore", "robust", "minmax", "none"] = _key(
        "zscore", KeyRole.LEARNT, KeyRole.NOT_IN_CACHE_KEY, KeyRole.PER_LEARNER, KeyRole.FIXED_BY_MODEL
    )

    # Disk and memory
    cache: bool = _key(True, KeyRole.NOT_IN_CACHE_KEY, KeyRole.NOT_IN_IDENTITY)
    max_gb: float = _key(8.0, KeyRole.NOT_IN_IDENTITY)

    # More of what a file does not state
    trigger: Literal["auto", "pulses", "levels"] = "auto"
    stream: str | None = None

    # Sliding windows, and labels or targets that do not come from events
    windows: tuple[float, float] | None = _key(None, KeyRole.DEFINES_TRIALS)
    background: str | None = _key(None, KeyRole.DEFINES_TRIALS)
    label_from: str | None = _key(None, KeyRole.DEFINES_TRIALS)
    target: str | None = _key(None, KeyRole.DEFINES_TRIALS)
    table: str | None = None

    # More recordings for `train.pretrain`
    unlabelled: str | None = _key(None, KeyRole.NOT_IN_CACHE_KEY, KeyRole.FIXED_BY_MODEL)

    # Cleaning, which is learnt from the training trials of each run
    eog_regression: bool | tuple[str, ...] | None = _key(None, KeyRole.LEARNT, KeyRole.FIXED_BY_MODEL)
    interpolate_bads: tuple[str, ...] | None = _key(None, KeyRole.LEARNT, KeyRole.FIXED_BY_MODEL)

    @property
    def cleans(self) -> bool:
        """Whether `eog_regression` or `interpolate_bads` is on."""
        return bool(self.eog_regression or self.interpolate_bads)

    @property
    def reads_eog(self) -> bool:
        """Whether all eye channels are read, for the model or for the regression."""
        return self.eog or self.eog_regression is True

    @property
    def named_eog(self) -> tuple[str, ...]:
        """The channels that `eog_regression` names."""
        return self.eog_regression if isinstance(self.eog_regression, tuple) else ()

    @property
    def named_bads(self) -> tuple[str, ...]:
        """The channels that `interpolate_bads` names, which it may do beside `auto`."""
        return tuple(name for name in self.interpolate_bads or () if name.lower() != "auto")

    @property
    def finds_bads(self) -> bool:
        """Whether `interpolate_bads` has `auto`."""
        return len(self.named_bads) < len(self.interpolate_bads or ())

    def values(self, roles: KeyRole) -> dict[str, Any]:
        """Return the keys that have any of `roles`, with their values."""
        return {key: getattr(self, key) for key in data_keys(roles)}

    def for_prediction(self) -> "DataSettings":
        """Return these settings with the keys that drop trials switched off."""
        return dataclasses.replace(self, **DataSettings().values(KeyRole.TRAINING_ONLY))

    def __post_init__(self) -> None:
        self._check_values()
        self._check_rejection()
        self._check_windows()
        self._check_label_source()
        self._check_cleaning()

    def _check_values(self) -> None:
        check(bool(self.source.strip()), "data.source", self.source, "a file, a folder or a dataset's name")
        for key in ("sfreq", "resample", "trim", "smooth", "pool", "per_class", "reject", "max_gb"):
            value = getattr(self, key)
            check(value is None or value > 0, f"data.{key}", value, "above 0")
        for key, values in (("size", self.size), ("notch", self.notch)):
            check(all(value > 0 for value in values or ()), f"data.{key}", values, "numbers above 0")
        for key, span in (("window", self.window), ("baseline", self.baseline)):
            valid = span is None or span[0] < span[1]
            check(valid, f"data.{key}", span, "a start and a later end, in seconds")
        if self.band is not None:
            low, high = self.band
            is_high_pass = low > 0 and high == 0
            valid = 0 <= low < high or is_high_pass
            check(valid, "data.band", self.band, "a low and a higher edge in Hz (0 leaves that side open)")
        for key, names in (("channels", self.channels), ("ch_names", self.ch_names), ("axes", self.axes)):
            valid = names is None or len(set(names)) == len(names)
            check(valid, f"data.{key}", names, "names that do not repeat")
        for role in self.variables or ():
            if role not in VARIABLE_ROLES:
                hint = suggest(role, VARIABLE_ROLES)
                raise ConfigError(f"data.variables names the unknown role '{role}'. {hint}")
        if self.pattern is not None:
            name_pattern(self.pattern)

    def _check_rejection(self) -> None:
        check(
            self.align or self.align_by == "covariance", "data.align", self.align, "true with data.align_by"
        )
        if self.reject is not None and (self.align or self.whiten != "none"):
            state, fix = ("aligned", "align=false") if self.align else ("whitened", "whiten=none")
            raise ConfigError(
                f"data.reject is in µV, which {state} signals are not. Use data.outliers=training, or set "
                f"data.{fix}."
            )

    def _check_cleaning(self) -> None:
        is_boolean = any(name.lower() in ("true", "false") for name in self.named_bads)
        check(not is_boolean, "data.interpolate_bads", self.interpolate_bads, "auto, none or channel names")
        if self.eog and self.eog_regression:
            raise ConfigError(
                "data.eog_regression hides the eye channels from the model. Set data.eog=false."
            )
        if any(electrodes.is_among(name, self.reference or ()) for name in self.named_bads):
            raise ConfigError("A channel of data.reference is in data.interpolate_bads. Choose a good one.")
        pools_maxima = self.pool > 1 and self.pooling == "max"
        if self.cleans and (self.align or pools_maxima):
            fix = "align=false" if self.align else "pooling=mean"
            raise ConfigError(
                "data.eog_regression and data.interpolate_bads need each channel's own voltage, which "
                f"alignment and max pooling do not keep. Set data.{fix}."
            )

    def _check_windows(self) -> None:
        valid = self.windows is None or min(self.windows) > 0
        check(valid, "data.windows", self.windows, "a length and a stride in seconds, both above 0")
        rounding = 1e-9
        if self.windows and self.window and self.windows[0] > self.window[1] - self.window[0] + rounding:
            raise ConfigError(
                "data.windows is longer than data.window, the trial that it is cut from. Shorten it, or set "
                "data.window=none to slide over the whole recording."
            )
        if self.background and (self.window or not self.windows):
            raise ConfigError("data.background labels windows between annotations: set data.windows alone.")

    def _check_label_source(self) -> None:
        if self.table and not (self.target or self.label_from):
            raise ConfigError("Name a column of data.table: data.label_from for classes, or data.target.")
        given = [key for key in ("target", "label_from", "background") if getattr(self, key)]
        if len(given) > 1:
            raise ConfigError(f"Set data.{given[0]} or data.{given[1]}, and the other to none.")
        if not self.target:
            return
        if self.balance or self.task != "digits":
            raise ConfigError(
                "data.balance and data.task are for classes, and data.target predicts a number."
            )
        inputs = set(map(electrodes.key, (*(self.channels or ()), *(self.reference or ()), *self.named_eog)))
        if electrodes.key(self.target) in inputs:
            raise ConfigError(
                f"'{self.target}' is data.target, so a model must not see it. Take it out of data.channels, "
                "data.reference and data.eog_regression."
            )


def data_keys(roles: KeyRole, prefix: str = "") -> tuple[str, ...]:
    """Return the keys that have any of `roles`, in the order of the fields.

    Args:
        roles: One role, or several joined by `|`.
        prefix: Put before each name; "data." gives config keys.
    """
    return tuple(
        prefix + field.name
        for field in dataclasses.fields(DataSettings)
        if any(role in roles for role in field.metadata.get("roles", ()))
    )


def name_pattern(pattern: str) -> re.Pattern[str]:
    """Compile `data.pattern`, which is literal text with `{subject}`, `{session}` and `*`.

    The result matches the end of a path, with or without its extensions.
    """
    fields = re.findall(r"\{[^{}]*\}", pattern)
    valid = bool(fields) and len(set(fields)) == len(fields) and set(fields) <= {"{subject}", "{session}"}
    expected = "a file name with {subject} or {session}, as in P{subject}_day{session}"
    check(valid, "data.pattern", pattern, expected)
    wildcards = {"{subject}": "(?P<subject>[^/]+?)", "{session}": "(?P<session>[^/]+?)", "*": "[^/]*"}
    body = "".join(wildcards.get(part, re.escape(part)) for part in re.split(r"(\{\w+\}|\*)", pattern))
    return re.compile(rf"(?:^|/){body}(?:\.\w+){{0,2}}$", re.IGNORECASE)
