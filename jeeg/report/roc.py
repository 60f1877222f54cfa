"""ROC curves of the test predictions."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from jeeg.report import levels
from jeeg.report.page import Section
from jeeg.report.plot_helpers import add_legend, panel_grid, wrap
from jeeg.report.style import GREY, colour
from jeeg.stats.influence import trials_of_each_set
from jeeg.stats.model_scores import ModelScores

_MAX_CLASSES = 6
# Curves are averaged, and drawn, at these false positive rates.
FALSE_POSITIVE_RATES = np.linspace(0, 1, 201)


def roc_curve(is_positive: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the false and the true positive rate at every threshold, from (0, 0) to (1, 1)."""
    thresholds, rank = np.unique(-scores, return_inverse=True)

    def rate(rows: np.ndarray) -> np.ndarray:
        n_above = np.bincount(rank[rows], minlength=len(thresholds)).cumsum()
        return np.concatenate([[0], n_above]) / rows.sum()

    return rate(~is_positive), rate(is_positive)


def mean_roc_curves(model: ModelScores) -> dict[str, np.ndarray]:
    """Return each class's true positive rate at `FALSE_POSITIVE_RATES`, against the other classes.

    The curves are averaged as the ROC AUC is: over seeds, and over subjects if each has a score of their own.
    Of two classes only the positive one gets a curve.
    """
    predictions = model.predictions()
    classes = levels.class_names(model)
    if predictions is None or len(classes) > _MAX_CLASSES:
        return {}
    test_set = predictions.seed
    if levels.has_subject_scores(model, "roc_auc"):
        _, test_set = np.unique(test_set * len(test_set) + predictions.subject, return_inverse=True)

    shown = [model.positive_class or classes[1]] if len(classes) == 2 else classes
    mean_curves = {}
    for name in shown:
        k = classes.index(name)
        curves = []
        for rows in trials_of_each_set(test_set):
            is_positive = predictions.y[rows] == k
            if is_positive.any() and not is_positive.all():
                curve = roc_curve(is_positive, predictions.outputs[rows, k])
                curves.append(np.interp(FALSE_POSITIVE_RATES, *curve))
        if curves:
            mean_curves[name] = np.mean(curves, axis=0)
    return mean_curves


def roc_section(models: Sequence[ModelScores]) -> list[Section]:
    """Return the ROC curves, or no section if there are too many classes. Call it inside `report_style()`."""
    curves = {model.name: mean_roc_curves(model) for model in models}
    classes = list(dict.fromkeys(name for by_class in curves.values() for name in by_class))
    if not classes or len(classes) > _MAX_CLASSES:
        return []
    within_subjects = any(levels.has_subject_scores(model, "roc_auc") for model in models)
    text = (
        f"The named class against the rest, {levels.scope(models)}. Sensitivity is averaged over "
        f"{'subjects and seeds' if within_subjects else 'seeds'} at each false positive rate. The dashed "
        "line is chance."
    )
    return [Section("ROC curves", text, figures={"roc": _plot_roc_curves(curves, classes)})]


def _plot_roc_curves(curves: Mapping[str, Mapping[str, np.ndarray]], classes: Sequence[str]) -> Figure:
    """Plot `curves[model][class]`, with a panel for each class."""
    figure, panels = panel_grid(len(classes), height=3.2, max_width=5.0)
    handles = {}
    for ax, class_name in zip(panels, classes, strict=True):
        ax.plot([0, 100], [0, 100], color=GREY, linestyle="--", linewidth=1)
        for i, (name, by_class) in enumerate(curves.items()):
            if class_name in by_class:
                x = 100 * np.concatenate([[0], FALSE_POSITIVE_RATES])
                y = 100 * np.concatenate([[0], by_class[class_name]])
                (handles[name],) = ax.plot(x, y, color=colour(i))
        ax.set(xlabel="False positive rate (%)", ylabel="Sensitivity (%)", aspect="equal")
        ax.set_title(wrap(class_name, 30))
        ax.grid()
    add_legend(figure, handles)
    return figure
