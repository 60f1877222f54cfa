"""The design of a study: the level at which labels vary, what is held out, and what is independent.

It is decided here, once, from the trials and the `split.*` keys. Scores, tests against chance, permutations
and verdicts all read it, and `split.unit` overrides it.
"""

import dataclasses
from typing import Any

import numpy as np

from jeeg.splits.groups import Groups, group_ids, timeline
from jeeg.splits.label_levels import Level, ids_at_level, label_blocks, label_level
from jeeg.splits.protocols import SplitSettings, get_protocol
from jeeg.trials import UNLABELLED, Trials

_PLURALS = {"person": "people"}
_LABELS_VARY = {
    "trial": "Labels vary from trial to trial",
    "block": "Labels change slowly or come in blocks",
    "recording": "Each recording has one label",
    "session": "Each session has one label",
    "person": "Each person has one label",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """What the statistics may take as independent.

    Attributes:
        label_level: The level at which labels vary.
        held_out: What a test set consists of, such as "sessions" or "people".
        unit: What is resampled as one, such as "trial" or "block".
        unit_ids: (trial,) the id of each trial's unit. Ids rise with time within a recording.
        n_units: The number of units that have a label.
        is_overridden: Whether `split.unit` has set the label level.
    """

    label_level: Level
    held_out: str
    unit: str
    unit_ids: np.ndarray
    n_units: int
    is_overridden: bool = False

    def describe(self) -> str:
        """State the design in one sentence."""
        labels = _LABELS_VARY[self.label_level]
        if self.is_overridden:
            labels = f"split.unit is {self.label_level}"
        units = plural(self.unit) if self.n_units != 1 else self.unit
        return (
            f"{labels}, {self.held_out} are held out, and the {self.n_units:,} {units} count as independent."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the design as config.json holds it."""
        fields = {name: getattr(self, name) for name in ("label_level", "held_out", "unit", "n_units")}
        return fields | {"sentence": self.describe()}


def plural(unit: str) -> str:
    """Return the plural of a unit's name."""
    return _PLURALS.get(unit, f"{unit}s")


def make_design(trials: Trials, settings: SplitSettings) -> Design:
    """Work out the design from the trials' labels, times and origins, and from the `split.*` keys."""
    level, (ids, unit) = level_and_units(trials, settings)
    n_units = len(np.unique(ids[trials.y != UNLABELLED]))
    held_out = get_protocol(settings.protocol).held_out(trials, settings)
    return Design(level, held_out, unit, ids, n_units, is_overridden=settings.unit != "auto")


def level_and_units(trials: Trials, settings: SplitSettings) -> tuple[Level, Groups]:
    """Return the `label_level` and the units of a `Design`. They do not depend on what is held out."""
    is_overridden = settings.unit != "auto"
    level = label_level(trials) if settings.unit == "auto" else settings.unit
    times = timeline(trials)

    # The coarsest of three groupings is the unit: overlap in time, the split's groups, and the labels.
    groupings = [(_segment_name(trials), times.segments)]
    if settings.group != "trial":
        groupings.append((settings.group, ids_at_level(trials, settings.group)))
    # Blocks of a target have their own length. Blocks of classes that the user asks for are taken as stored.
    if level == "block" and (trials.has_target or not is_overridden):
        groupings.append((level, label_blocks(trials)))
    elif level != "trial":
        groupings.append((level, ids_at_level(trials, level)))
    unit, ids = min(reversed(groupings), key=lambda grouping: len(np.unique(grouping[1])))
    if len(np.unique(ids)) == len(trials) and level != "person":
        unit = _segment_name(trials)
    return level, Groups(_in_time_order(ids, times.order), unit)


def _segment_name(trials: Trials) -> str:
    times = timeline(trials)
    if not times.has_overlapping_trials:
        return "window" if trials.are_windows else "trial"
    return "source trial" if times.has_many_parents else "segment"


def _in_time_order(ids: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Number the groups anew, in the order in which they begin."""
    ids = group_ids(ids)
    _, first_position = np.unique(ids[order], return_index=True)
    return np.argsort(np.argsort(first_position))[ids]
