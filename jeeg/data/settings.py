"""The `data.*` config keys."""

import dataclasses
import re
from typing import Literal

from jeeg.data import electrodes
from jeeg.errors import ConfigError, suggest
from jeeg.schema import check

Axis = Literal["trial", "channel", "sample"]
ROLES = ("X", "y", "sfreq", "ch_names", "subject", "session")


@dataclasses.dataclass(frozen=True)
class DataSettings:
    """What to read and how to prepare it. docs/data.md describes each key."""

    # Which trials
    source: str = "simulated"
    events: dict[str, str] | None = None
    window: tuple[float, float] | None = None
    channels: tuple[str, ...] | None = None
    eog: bool = False
    subjects: tuple[str, ...] | None = None
    sessions: tuple[str, ...] | None = None
    artifacts: Literal["keep", "drop"] = "keep"
    task: Literal["digits", "binary", "binary_by_code"] = "digits"
    balance: bool = False
    per_class: int | None = None
    size: tuple[int, int, int] | None = None

    # What a file leaves unsaid
    sfreq: float | None = None
    ch_names: tuple[str, ...] | None = None
    unit: Literal["auto", "V", "mV", "uV"] = "auto"
    marker: str | None = None
    variables: dict[str, str] | None = None
    axes: tuple[Axis, ...] | None = None
    pattern: str | None = None
    labels: str | None = None
    encoding: str | None = None

    # Preprocessing, in the order it is applied
    reference: tuple[str, ...] | None = None
    notch: tuple[float, ...] | None = None
    band: tuple[float, float] | None = None
    filter: Literal["iir", "fir", "causal"] = "iir"
    resample: float | None = None
    baseline: tuple[float, float] | None = None
    merge: Literal["common", "interpolate"] = "common"
    trim: int | None = None
    smooth: int = 1
    pool: int = 1
    pooling: Literal["max", "mean"] = "max"
    whiten: Literal["none", "spectrum", "channels"] = "none"
    align: bool = False

    # Learnt from, and applied to, the training trials of each run
    reject: float | None = None
    outliers: Literal["keep", "training", "paper"] = "keep"
    scale: Literal["zscore", "robust", "minmax", "none"] = "zscore"

    cache: bool = True
    max_gb: float = 8.0

    # What a file leaves unsaid, too; last, so that the fields above keep their places
    trigger: Literal["auto", "pulses", "levels"] = "auto"
    stream: str | None = None

    # Windows, and what to predict other than events
    windows: tuple[float, float] | None = None
    background: str | None = None
    label_from: str | None = None
    target: str | None = None
    table: str | None = None

    def __post_init__(self) -> None:
        check(bool(self.source.strip()), "data.source", self.source, "a file, a folder or a dataset's name")
        for key in ("sfreq", "resample", "trim", "smooth", "pool", "per_class", "reject", "max_gb"):
            value = getattr(self, key)
            check(value is None or value > 0, f"data.{key}", value, "above 0")
        for key in ("size", "notch"):
            values = getattr(self, key)
            check(all(value > 0 for value in values or ()), f"data.{key}", values, "numbers above 0")
        for key in ("window", "baseline"):
            span = getattr(self, key)
            check(
                span is None or span[0] < span[1], f"data.{key}", span, "a start and a later end, in seconds"
            )
        if self.band is not None:
            low, high = self.band
            valid = 0 <= low < high or (low > 0 and high == 0)
            check(valid, "data.band", self.band, "a low and a higher edge in Hz (0 leaves that side open)")
        for key in ("channels", "ch_names", "axes"):
            names = getattr(self, key) or ()
            check(len(set(names)) == len(names), f"data.{key}", names, "names that do not repeat")
        for role in self.variables or ():
            if role not in ROLES:
                raise ConfigError(f"data.variables names the unknown role '{role}'. {suggest(role, ROLES)}")
        if self.reject is not None and (self.align or self.whiten != "none"):
            made, undo = ("aligned", "align=false") if self.align else ("whitened", "whiten=none")
            raise ConfigError(
                f"data.reject is in µV, which {made} signals are not. Use data.outliers=training, or set "
                f"data.{undo}."
            )
        if self.pattern is not None:
            name_pattern(self.pattern)
        self._check_beyond_events()

    def _check_beyond_events(self) -> None:
        rule = "a length and a stride in seconds, both above 0"
        check(self.windows is None or min(self.windows) > 0, "data.windows", self.windows, rule)
        if self.windows and self.window and self.windows[0] > self.window[1] - self.window[0] + 1e-9:
            raise ConfigError(
                "data.windows is longer than data.window, the trial that it is cut from. Shorten it, or set "
                "data.window=none to slide over the whole recording."
            )
        if self.background and (self.window or not self.windows):
            raise ConfigError("data.background labels windows between annotations: set data.windows alone.")
        if self.table and not (self.target or self.label_from):
            raise ConfigError("Name a column of data.table: data.label_from for classes, or data.target.")
        if len(given := [key for key in ("target", "label_from", "background") if getattr(self, key)]) > 1:
            raise ConfigError(f"Set data.{given[0]} or data.{given[1]}, and the other to none.")
        if not self.target:
            return
        if self.balance or self.task != "digits":
            raise ConfigError(
                "data.balance and data.task are for classes, and data.target predicts a number."
            )
        if electrodes.key(self.target) in map(
            electrodes.key, (*(self.channels or ()), *(self.reference or ()))
        ):
            raise ConfigError(
                f"'{self.target}' is data.target, so a model must not see it. Take it out of data.channels "
                "and data.reference."
            )


def name_pattern(pattern: str) -> re.Pattern[str]:
    """Compile `data.pattern`: literal text with `{subject}`, `{session}` and `*`."""
    fields = re.findall(r"\{[^{}]*\}", pattern)
    valid = bool(fields) and len(set(fields)) == len(fields) and set(fields) <= {"{subject}", "{session}"}
    check(
        valid,
        "data.pattern",
        pattern,
        "a file name with {subject} or {session}, as in P{subject}_day{session}",
    )
    pieces = {"{subject}": "(?P<subject>[^/]+?)", "{session}": "(?P<session>[^/]+?)", "*": "[^/]*"}
    body = "".join(pieces.get(part, re.escape(part)) for part in re.split(r"(\{\w+\}|\*)", pattern))
    return re.compile(rf"(?:^|/){body}(?:\.\w+){{0,2}}$", re.IGNORECASE)
