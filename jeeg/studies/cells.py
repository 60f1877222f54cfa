"""Expand a study's design into cells, and choose the pairs of cells to test."""

import dataclasses
import hashlib
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jeeg import config as configs
from jeeg.config import Config
from jeeg.data.settings import KeyRole, data_keys
from jeeg.errors import ConfigError, suggest
from jeeg.schema import value_text
from jeeg.splits import SplitSettings
from jeeg.stats.metrics import CLASS_F1_PREFIX, METRICS, metrics_for
from jeeg.studies.design import MODEL_AXIS, Analysis, Design, Grid, Overrides
from jeeg.targets import Classification, Regression

MAX_CELLS = 5_000
_MAX_FOLDER_NAME_LENGTH = 80

# The keys that decide which trials are tested. Compared config files may differ in all the others.
_TEST_SET_KEYS = {
    *(f"split.{field.name}" for field in dataclasses.fields(SplitSettings)),
    *data_keys(KeyRole.DEFINES_TRIALS, prefix="data."),
} - {"split.validation", "split.permutations", "split.train_size"}
_PROTOCOLS_WITH_SAME_TEST_SET = {"pooled", "per_subject"}

# A position in the grid: the label on each axis.
Point = Mapping[str, str]


@dataclasses.dataclass(frozen=True)
class Cell:
    """One model at one point of the grid. Each cell is trained in a work folder of its own.

    Attributes:
        point: The cell's label on each axis, `model` first.
        config_file: A path or a bundled config's name, with an optional ":variant".
        overrides: All the config values that the study sets for this cell.
    """

    point: dict[str, str]
    config_file: str
    overrides: Overrides

    @property
    def name(self) -> str:
        """The name in tables and figures: `shallow`, or `shallow (dropout=0.5)`."""
        return cell_name(self.point)

    @property
    def folder(self) -> str:
        """The work folder, relative to the study's. It depends on no other cell, so cells can be added."""
        settings = [f"{axis}={label}" for axis, label in sorted(without_axis(self.point, MODEL_AXIS).items())]
        name = "-".join([self.point[MODEL_AXIS], *settings])
        safe_name = re.sub(r"[^a-z0-9_.=-]+", "_", name.lower())[:_MAX_FOLDER_NAME_LENGTH].strip("._")
        if safe_name != name:  # two names may have the same safe form
            safe_name += "_" + hashlib.sha256(name.encode()).hexdigest()[:6]
        return f"cells/{safe_name}"

    def load(self) -> Config:
        """Run the config file, which may register a model, and return the checked config."""
        try:
            return configs.resolve(configs.load_config(self.config_file, self.overrides))
        except ConfigError as error:
            raise ConfigError(f"{self.name}: {error}") from error


def without_axis(point: Point, axis: str) -> dict[str, str]:
    """Return a point's labels on all the other axes."""
    return {name: label for name, label in point.items() if name != axis}


def cell_name(point: Point) -> str:
    """Return the model's label, followed by the other labels in brackets."""
    settings = format_point(without_axis(point, MODEL_AXIS))
    return f"{point[MODEL_AXIS]} ({settings})" if settings else point[MODEL_AXIS]


def format_point(point: Point) -> str:
    """Format labels as "dropout=0.5, epochs=10", shortening each key to its last part if that is unique."""
    short_names = [axis.rpartition(".")[2] for axis in point]
    parts = []
    for short_name, (axis, label) in zip(short_names, point.items(), strict=True):
        name = short_name if short_names.count(short_name) == 1 else axis
        parts.append(f"{name}={label}")
    return ", ".join(parts)


def make_cells(design: Design) -> list[Cell]:
    """List every cell of a study, and load each config so that a mistake shows before anything is trained.

    Args:
        design: The study.

    Returns:
        The cells. All get the largest number of seeds that any of them asks for, so that tests are paired.

    Raises:
        ConfigError: If there are too many cells, a config is not valid, or two cells cannot be compared.
    """
    n_cells = _count_points(design.grid) * sum(_count_points(model.grid) for model in design.models.values())
    if n_cells > MAX_CELLS:
        raise ConfigError(
            f"The study has {n_cells:,} cells, and the limit is {MAX_CELLS:,}. Make its grid smaller, or "
            "search with 'jeeg tune'."
        )
    cells = list(_expand(design))
    cell_configs = [cell.load() for cell in cells]

    metrics = {metric_for(config, design.analysis.metric) for config in cell_configs}
    if len(metrics) > 1:
        raise ConfigError("Some cells are classification and others regression. Give them a study each.")
    values = [configs.flatten(config) for config in cell_configs]
    for i, j in choose_pairs([cell.point for cell in cells], design.analysis):
        _check_same_test_set(cells[i], cells[j], values[i], values[j])

    seeds = max(config.seeds for config in cell_configs)
    return [dataclasses.replace(cell, overrides=cell.overrides | {"seeds": seeds}) for cell in cells]


def _count_points(grid: Grid) -> int:
    return math.prod(len(axis) for axis in grid.values())


def _grid_points(grid: Grid) -> Iterator[tuple[dict[str, str], Overrides]]:
    """Yield each combination of labels with its overrides. An empty grid has one point, with no labels."""
    for labels in itertools.product(*grid.values()):
        point = dict(zip(grid, labels, strict=True))
        overrides: Overrides = {}
        for axis, label in point.items():
            overrides |= grid[axis][label]
        yield point, overrides


def _expand(design: Design) -> Iterator[Cell]:
    for name, model in design.models.items():
        repeated = set(model.grid) & set(design.grid)
        if repeated:
            raise ConfigError(f"{min(repeated)} is in the study's grid and in that of {name}. Keep one.")

    for study_point, study_overrides in _grid_points(design.grid):
        for name, model in design.models.items():
            for model_point, model_overrides in _grid_points(model.grid):
                point = {MODEL_AXIS: name} | study_point | model_point
                overrides = design.shared | model.overrides | study_overrides | model_overrides | design.flags
                yield Cell(point, model.config_file, overrides)


def metric_for(config: Config, metric: str) -> str:
    """Return the metric to use for a config. For regression, the default (accuracy) becomes r2.

    Raises:
        ConfigError: If the metric is one for regression and the config is for classification, or vice versa;
            or if it needs a key that is not set.
    """
    if config.data.target:
        if metric == Classification.default_metric:
            return Regression.default_metric
        available = metrics_for(Regression)
        task = "Regression (data.target is set)"
    else:
        available = metrics_for(Classification)
        task = "Classification (data.target is not set)"
    is_class_f1_of_a_number = metric.startswith(CLASS_F1_PREFIX) and config.data.target
    if is_class_f1_of_a_number or (metric in METRICS and metric not in available):
        raise ConfigError(f"{task} has no {metric}. Choose a metric from: {', '.join(available)}.")
    if metric == "itr" and not config.score.selection_seconds:
        raise ConfigError(
            "The metric itr needs the time that one selection takes: set score.selection_seconds."
        )
    return metric


def _check_same_test_set(a: Cell, b: Cell, values_a: Mapping[str, Any], values_b: Mapping[str, Any]) -> None:
    """Raise if two config files would test different trials, unless the study itself sets the key."""
    for key, value_a in values_a.items():
        if key not in _TEST_SET_KEYS or key in a.overrides or key in b.overrides:
            continue
        value_b = values_b[key]
        if value_a == value_b or {str(value_a), str(value_b)} == _PROTOCOLS_WITH_SAME_TEST_SET:
            continue
        raise ConfigError(
            f"{a.name} and {b.name} would be tested on different trials: {key} is {value_text(value_a)} "
            f"against {value_text(value_b)}. Give every cell the same value, under 'shared' or as "
            f"--config.{key}=VALUE."
        )


def labels_by_axis(points: Sequence[Point]) -> dict[str, list[str]]:
    """Return the distinct labels on each axis, in order of appearance."""
    axes = dict.fromkeys(axis for point in points for axis in point)
    return {axis: list(dict.fromkeys(point[axis] for point in points if axis in point)) for axis in axes}


def choose_pairs(points: Sequence[Point], analysis: Analysis) -> list[tuple[int, int]]:
    """Pair the cells that differ on the compared axis, and on no other axis that both have.

    Args:
        points: The point of each cell.
        analysis: Names the compared axis and the baseline.

    Returns:
        Pairs of indices into `points`. If there is a baseline, it is the second of every pair.
    """
    labels = labels_by_axis(points)
    varied_axes = (axis for axis in labels if len(labels[axis]) > 1)
    compared = analysis.compare or next(varied_axes, MODEL_AXIS)
    if compared not in labels:
        hint = suggest(compared, list(labels))
        raise ConfigError(f"The study compares '{compared}', which is not in its grid. {hint}")
    baseline = analysis.baseline
    if baseline is not None and baseline not in labels[compared]:
        raise ConfigError(
            f"The baseline '{baseline}' is not a {compared} of this study. "
            f"{suggest(baseline, labels[compared])} --config.baseline=none tests every pair."
        )

    pairs = []
    for (i, a), (j, b) in itertools.combinations(enumerate(points), 2):
        differing_axes = [axis for axis in a if axis in b and a[axis] != b[axis]]
        if differing_axes != [compared]:
            continue
        if baseline is None or b[compared] == baseline:
            pairs.append((i, j))
        elif a[compared] == baseline:
            pairs.append((j, i))
    return pairs
