"""The `model.*` keys of `auto` and `ensemble`, which the registry reads without importing their learners."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class AutoFields:
    """Chooses and stacks learners by nested cross-validation. `auto.effort` sets how much it tries."""


@dataclasses.dataclass(frozen=True)
class EnsembleFields:
    """The weighted mean of several configs' predictions.

    Attributes:
        members: Configs, by name or path. Each brings its model, its training, and its band, rate, whitening
            and scaling. The data and the split are the ensemble's.
        weights: One for each member; by default equal.
    """

    members: tuple[str, ...] = ("motor_imagery", "filter_bank_tangent")
    weights: tuple[float, ...] | None = None
