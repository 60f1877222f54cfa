"""Read a study file, and apply the command line's flags to it. docs/studies.md describes each key."""

import contextlib
import dataclasses
import logging
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jeeg import config as configs
from jeeg import schema
from jeeg.errors import ConfigError, suggest
from jeeg.schema import split_values, value_text
from jeeg.stats.comparison import DEFAULT_MARGIN, check_metric_and_margin
from jeeg.stats.metrics import METRICS

log = logging.getLogger("jeeg")

# The axis that every study has, whose labels are the names of its models.
MODEL_AXIS = "model"

# Config values by dotted key, such as {"train.epochs": 10}.
Overrides = dict[str, Any]
# The overrides that each label of an axis stands for, such as {"0.5": {"model.dropout": 0.5}}.
Axis = dict[str, Overrides]
# Axes by name. A name is a config key, or any word if the study file gives the axis its own labels.
Grid = dict[str, Axis]

# The ":paper" of "configs/shallow.py:paper". Two characters must precede it, so "C:" is not taken for one.
_VARIANT_SUFFIX = re.compile(r"(?<=..):[\w,=-]+$")
_PY_EXTENSION = re.compile(r"\.py(?=:|$)")


@dataclasses.dataclass(frozen=True)
class Paper:
    """Published scores, which the report shows beside the measured ones.

    Attributes:
        source: The citation.
        scores: The published score of each cell, by the cell's name.
        note: A paragraph for the report.
        metric: The metric of `scores`; by default the study file's.
        others: More scores like `scores`, under a metric's name, `train_accuracy` or `valid_accuracy`.
    """

    source: str = "the paper"
    scores: dict[str, float] = dataclasses.field(default_factory=dict)
    note: str = ""
    metric: str | None = None
    others: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        known = (*METRICS, "train_accuracy", "valid_accuracy")
        for name in (self.metric, *self.others):
            if name and name not in known:
                raise ConfigError(
                    f"The study's paper names the unknown metric '{name}'. {suggest(name, known)}"
                )


@dataclasses.dataclass(frozen=True)
class Analysis:
    """How a study's cells are compared. study.json stores it, so that the report can be written again.

    Attributes:
        title: The report's heading.
        metric: The score that is tested.
        margin: The equivalence margin: the largest difference that does not matter.
        compare: The axis along which cells are paired: `model`, or an axis of the grid. By default it is the
            first that has several labels.
        baseline: The label on that axis that the others are tested against. By default every pair is tested.
        paper: Published scores to show.
    """

    title: str = ""
    metric: str = "accuracy"
    margin: float = DEFAULT_MARGIN
    compare: str | None = None
    baseline: str | None = None
    paper: Paper | None = None

    def __post_init__(self) -> None:
        check_metric_and_margin(self.metric, self.margin)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Analysis":
        """Build it from the content of a study file or a study.json, ignoring the other keys."""
        fields = {key: values[key] for key in schema.fields_of(cls) if values.get(key) is not None}
        if "paper" in fields:
            fields["paper"] = schema.build(Paper, _as_dict(fields["paper"], "paper"), "paper.")
        if "baseline" in fields:
            fields["baseline"] = value_text(fields["baseline"])
        return schema.build(cls, fields, "")


@dataclasses.dataclass(frozen=True)
class StudyModel:
    """One item of a study's `configs`.

    Attributes:
        config_file: A path or a bundled config's name, with an optional ":variant".
        overrides: Config values for this model only.
        grid: Axes that only this model has.
    """

    config_file: str
    overrides: Overrides
    grid: Grid


@dataclasses.dataclass(frozen=True)
class Design:
    """A study before it is expanded into cells.

    Config values are applied in this order, and the later wins: the config file, `shared`, the model's
    overrides, the grid, `flags`.

    Attributes:
        analysis: How the cells are compared.
        models: The models, by label.
        grid: The axes that all models have.
        shared: The study file's config values for every cell.
        flags: The command line's config values for every cell.
    """

    analysis: Analysis
    models: dict[str, StudyModel]
    grid: Grid
    shared: Overrides
    flags: Overrides


_ANALYSIS_KEYS = tuple(schema.fields_of(Analysis))
_STUDY_KEYS = (*_ANALYSIS_KEYS, "configs", "variant", "grid", "shared")


def read_design(study_file: str | Path | None, overrides: Mapping[str, Any] | None = None) -> Design:
    """Load a study.

    Args:
        study_file: A path or a bundled study's name, with an optional ":variant". With None, `overrides`
            must define the study.
        overrides: The command line's `--config.KEY` flags: config keys, the fields of `Analysis`, `configs`
            and `grid.AXIS`.

    Returns:
        The study with the overrides applied.

    Raises:
        ConfigError: If the file or an override is not valid.
    """
    overrides = overrides or {}
    study = {} if study_file is None else _load_study_file(study_file)
    path = Path(study_file or "")

    # Each step below removes the flags that it handles. The config keys remain.
    flags = dict(overrides)
    study |= {key: flags.pop(key) for key in _ANALYSIS_KEYS if key in flags}

    items = _label_configs(study.get("configs", ()))
    grid = _parse_grid(study.get("grid", {}))
    names_in_file = _axes_and_labels(items, grid)
    if "configs" in flags:
        # A label of the study file selects that model, with its overrides.
        items = {
            label: items.get(label, item) for label, item in _label_configs(flags.pop("configs")).items()
        }
    if not items:
        raise ConfigError("A study needs configs: list them in its file, or as --config.configs=A,B.")
    study_folder = path.expanduser().parent
    models = {
        label: _parse_model(label, item, study.get("variant"), study_folder) for label, item in items.items()
    }

    model_grids = [model.grid for model in models.values()]
    for flag in list(flags):
        if flag.startswith("grid."):
            _set_axis(flag.removeprefix("grid."), flags.pop(flag), grid, model_grids)
    for each_grid in (grid, *model_grids):
        _drop_overridden_axes(each_grid, flags)

    # The flags may have removed the axis that the file compares, or its baseline.
    removed_names = names_in_file - _axes_and_labels(items, grid)
    for key in ("compare", "baseline"):
        if key in study and key not in overrides and value_text(study[key]) in removed_names:
            del study[key]

    study.setdefault("title", path.stem.partition(":")[0].replace("_", " ").capitalize())
    if "paper" in study or study.get("metric") not in (None, *METRICS):
        _register_metrics_of(models.values())
    analysis = Analysis.from_dict(study)
    shared = _as_overrides(study.get("shared", {}), "shared")
    return Design(analysis, models, grid, shared, flags)


def _register_metrics_of(models: Iterable[StudyModel]) -> None:
    """Run the models' config files, which may register a metric that the study names."""
    for config_file in dict.fromkeys(model.config_file for model in models):
        with contextlib.suppress(ConfigError):  # it is reported with its cell, or as an unknown metric
            configs.load_file(config_file)


def _load_study_file(study_file: str | Path) -> dict[str, Any]:
    study = _as_dict(configs.load_file(study_file, "experiments"), f"{study_file}'s get_config()")
    if "model" in study and "configs" not in study:
        raise ConfigError(
            f"'{study_file}' is one model's config. Use 'jeeg train', or --config.configs={study_file},OTHER."
        )
    for key in study:
        if key not in _STUDY_KEYS:
            is_config_key = "." in str(key) or key in configs.default_config()
            hint = "Config keys go under 'shared'." if is_config_key else suggest(str(key), _STUDY_KEYS)
            raise ConfigError(f"Unknown study key '{key}'. {hint}")
    if study.get("paper"):
        # Set before the flags apply: --config.metric does not change which metric was published.
        file_metric = study.get("metric", Analysis.metric)
        study["paper"] = {"metric": file_metric} | _as_dict(study["paper"], "paper")
    return study


def _is_dict_like(value: Any) -> bool:
    # An ml_collections.ConfigDict is not a Mapping.
    return hasattr(value, "items")


def _as_dict(value: Any, name: str) -> dict[Any, Any]:
    if not _is_dict_like(value):
        raise ConfigError(f"{name} must be a dict, not {value!r}.")
    return dict(value.items())


def _as_overrides(value: Any, name: str) -> Overrides:
    return configs.flatten(_as_dict(value, name))


def _axes_and_labels(models: Mapping[str, Any], grid: Grid) -> set[str]:
    """Return the names that `compare` and `baseline` can refer to."""
    labels = [label for axis in grid.values() for label in axis]
    return {*models, *grid, *labels}


def _label_configs(value: Any) -> dict[str, Any]:
    """Turn a study's `configs` into a dict by label. The items of a list are labelled by their file names."""
    if _is_dict_like(value):
        return {str(label): item for label, item in value.items()}
    config_files = schema.convert(value, tuple[str, ...], "configs")
    labels = [_PY_EXTENSION.sub("", Path(config_file).name) for config_file in config_files]
    if len(set(labels)) < len(labels):
        raise ConfigError(
            f"Two configs have the same name: {', '.join(config_files)}. Label them: {{LABEL: CONFIG}}."
        )
    return dict(zip(labels, config_files, strict=True))


def _parse_model(label: str, item: Any, default_variant: str | None, study_folder: Path) -> StudyModel:
    """Parse an item of `configs`: a config file, or a dict of overrides with optional `config` and `grid`."""
    overrides = (
        {"config": item} if isinstance(item, str | Path) else _as_overrides(item, f"configs['{label}']")
    )
    config_file = str(overrides.pop("config", label))
    grid = _parse_grid(overrides.pop("grid", {}))

    without_variant = _VARIANT_SUFFIX.sub("", config_file)
    if default_variant and config_file == without_variant:
        config_file += f":{default_variant}"
    if (study_folder / without_variant).is_file():
        config_file = str(study_folder / config_file)
    return StudyModel(config_file, overrides, grid)


def _parse_grid(axes: Any) -> Grid:
    return {name: _parse_axis(name, values) for name, values in _as_dict(axes, "grid").items()}


def _parse_axis(name: str, values: Any) -> Axis:
    """Parse the values of the config key `name`, or a dict from labels to overrides."""
    if name in (MODEL_AXIS, "seeds"):
        raise ConfigError(f"'{name}' cannot be in the grid. Models go under 'configs', seeds under 'shared'.")
    if _is_dict_like(values):
        axis = {
            value_text(label): _as_overrides(overrides, f"grid['{name}']['{label}']")
            for label, overrides in values.items()
        }
    else:
        axis = {value_text(value): {name: value} for value in split_values(values)}
    schema.check(bool(axis), f"grid['{name}']", values, "one value or more")
    return axis


def _set_axis(name: str, values: Any, study_grid: Grid, model_grids: list[Grid]) -> None:
    """Apply `--config.grid.NAME=VALUES` to the models that have that axis, or else to the study's grid."""
    grids = [grid for grid in model_grids if name in grid] or [study_grid]
    is_config_key = "." in name
    for grid in grids:
        if is_config_key or name not in grid:
            grid[name] = _parse_axis(name, values)
        else:
            grid[name] = _select_labels(name, grid[name], values)


def _select_labels(name: str, axis: Axis, values: Any) -> Axis:
    labels = [value_text(value) for value in split_values(values)]
    for label in labels or [""]:  # an empty selection is an error too
        if label not in axis:
            raise ConfigError(f"The grid's {name} has no '{label}'. {suggest(label, axis)}")
    return {label: axis[label] for label in labels}


def _drop_overridden_axes(grid: Grid, flags: Overrides) -> None:
    """Remove each axis whose labels no longer mean anything, because a flag overrides its keys.

    Either all its labels now give the same config, or they name datasets and a flag sets `data.source`.
    """
    for name, axis in list(grid.items()):
        overridden = {key for overrides in axis.values() for key in overrides if key in flags}
        if not overridden:
            continue
        remaining = [
            {key: value for key, value in overrides.items() if key not in overridden}
            for overrides in axis.values()
        ]
        is_constant = all(overrides == remaining[0] for overrides in remaining)
        if is_constant or "data.source" in overridden:
            flag = min(overridden)
            log.info("--config.%s applies to every cell, so the grid over %s is left out.", flag, name)
            del grid[name]
