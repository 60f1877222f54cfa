"""The `data.*` config keys."""

import dataclasses
from typing import Literal


@dataclasses.dataclass(frozen=True)
class DataSettings:
    """What to read and how to prepare it. docs/data.md describes each key."""

    source: str = "simulated"
    events: dict[str, str] | None = None
    window: tuple[float, float] | None = None
    band: tuple[float, float] | None = None
    resample: float | None = None
    channels: tuple[str, ...] | None = None
    subjects: tuple[str, ...] | None = None
    sfreq: float | None = None
    scale: Literal["zscore", "robust", "minmax", "none"] = "zscore"
