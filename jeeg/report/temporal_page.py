"""The page of `jeeg decode`: the time course, the temporal generalisation matrix and the patterns."""

import numpy as np
from matplotlib.figure import Figure

from jeeg.errors import DataError
from jeeg.report.page import Finding, Page, Section
from jeeg.report.style import BLUE, DIVERGING_COLORMAP, GREY, PAGE_WIDTH, RED, report_style
from jeeg.report.topomap import ChannelLayout
from jeeg.temporal.decoding import TemporalDecoding
from jeeg.trials import Trials

_METRIC_NAMES = {"roc_auc": "ROC AUC", "pearson_r": "Pearson's r"}
_MAX_PATTERNS = 6


def temporal_page(result: TemporalDecoding, trials: Trials) -> Page:
    """Build the page of a result, and of the trials that it comes from."""
    course_text = (
        "The test score of a linear decoder at each time, with its 95% interval. Any grey lines are single "
        "subjects. The bars mark the clusters with p ≤ 0.05. A cluster shows that there is an effect, but "
        "not exactly when it starts or ends."
    )
    matrix_text = (
        "The decoder of each time, tested at every time. A narrow diagonal suggests a changing pattern, a "
        "square a lasting one, and blue a pattern that has reversed. These scores are not tested."
    )
    pattern_text = (
        "Each channel's covariance with the decoder's output, in the unit of the signal: µV, unless it is "
        "whitened or aligned. Red channels are higher in the named class, or with a higher target. The "
        "dotted line marks the highest score."
    )
    if len(result.outputs) > _MAX_PATTERNS:
        pattern_text += f" The first {_MAX_PATTERNS} classes are shown."
    with report_style():
        sections = [Section("Time course", course_text, {"time_course": plot_time_course(result)})]
        if result.generalization is not None:
            figures = {"generalization": plot_generalization(result)}
            sections.append(Section("Temporal generalisation", matrix_text, figures))
        sections.append(Section("Patterns", pattern_text, {"patterns": plot_patterns(result)}))
    if len(result.clusters):
        table = result.clusters.map("{:.3f}".format).set_axis(["From (s)", "To (s)", "p"], axis=1)
        table["p"] = result.clusters["p_cluster"].map("{:.2g}".format)
        sections.insert(1, Section("Clusters", tables={"clusters": table}))
    findings = [Finding(_METRIC_NAMES[result.metric], summary(result))]
    notes = [*result.notes, *trials.notes]
    title = "Decoding over time"
    return Page(title, trials.describe(), trials.simulated, findings, notes, sections, design=result.method)


def summary(result: TemporalDecoding) -> str:
    """State the highest score and the significant clusters."""
    peak = result.scores.loc[result.scores["score"].idxmax()]
    text = (
        f"The highest {_METRIC_NAMES[result.metric]} is {peak.score:.3f}, at {peak.time:.3f} s; chance is "
        f"{result.chance:g}."
    )
    if result.scores["p_cluster"].isna().all():
        return text
    spans = [f"{c.start:.3f} to {c.end:.3f} s (p = {c.p_cluster:.2g})" for c in result.clusters.itertuples()]
    return f"{text} Clusters above chance: {', '.join(spans) or 'none'}."


def plot_time_course(result: TemporalDecoding) -> Figure:
    """Plot the score over time, with its interval, each subject's score and the significant clusters."""
    figure = Figure(figsize=(PAGE_WIDTH, 3.2), layout="constrained")
    ax = figure.subplots()
    scores = result.scores
    for _, rows in result.subject_scores.groupby("subject"):
        ax.plot(rows["time"], rows["score"], color=GREY, linewidth=0.6, alpha=0.6)
    ax.fill_between(result.times, scores["ci_low"], scores["ci_high"], color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(result.times, scores["score"], color=BLUE, linewidth=2)
    ax.axhline(result.chance, color=GREY, linestyle=":")
    for cluster in result.clusters.itertuples():
        span = [cluster.start, cluster.end]
        ax.plot(span, [0.02, 0.02], "|-", color=RED, linewidth=3, transform=ax.get_xaxis_transform())
    ax.margins(x=0, y=0.08)
    ax.set(xlabel="Time (s)", ylabel=_METRIC_NAMES[result.metric])
    return figure


def plot_generalization(result: TemporalDecoding) -> Figure:
    """Plot the matrix, with the training time upwards and with white at chance."""
    if result.generalization is None:
        raise DataError("This result has no matrix. Call decode_over_time with generalize=True.")
    figure = Figure(figsize=(5.6, 4.5), layout="constrained")
    ax = figure.subplots()
    limit = max(abs(result.generalization - result.chance).max(), 0.01)
    image = ax.imshow(
        result.generalization,
        origin="lower",
        extent=_time_extent(result.times) * 2,
        cmap=DIVERGING_COLORMAP,
        vmin=result.chance - limit,
        vmax=result.chance + limit,
    )
    ax.set(xlabel="Test time (s)", ylabel="Training time (s)")
    figure.colorbar(image, label=_METRIC_NAMES[result.metric], shrink=0.8)
    return figure


def plot_patterns(result: TemporalDecoding) -> Figure:
    """Plot each output's patterns over time, and beside them the one at the time of the highest score."""
    patterns = result.patterns.reshape(-1, *result.patterns.shape[-2:])[:_MAX_PATTERNS]
    layout = ChannelLayout(result.ch_names)
    peak = result.scores["score"].argmax()
    limit = abs(patterns).max() or 1.0
    extent = (*_time_extent(result.times), len(result.ch_names) - 0.5, -0.5)

    figure = Figure(figsize=(PAGE_WIDTH, 2.8 * len(patterns)), layout="constrained")
    rows = figure.subplots(len(patterns), 2, width_ratios=(3, 1), squeeze=False)
    for (over_time, at_peak), pattern, name in zip(rows, patterns, result.outputs, strict=False):
        colours = {"cmap": DIVERGING_COLORMAP, "vmin": -limit, "vmax": limit}
        image = over_time.imshow(pattern, extent=extent, aspect="auto", interpolation="nearest", **colours)
        over_time.axvline(result.times[peak], color="black", linestyle=":", linewidth=1)
        over_time.set(title=name, xlabel="Time (s)")
        layout.set_channel_ticks(over_time.yaxis)
        layout.plot_values(at_peak, pattern[:, peak], limit)
        at_peak.set_title(f"At {result.times[peak]:.3f} s")
        figure.colorbar(image, ax=at_peak, label="Pattern", shrink=0.8)
    return figure


def _time_extent(times: np.ndarray) -> tuple[float, float]:
    """Return the edges of an image whose pixels are centred on `times`."""
    half_step = (times[1] - times[0]) / 2 if len(times) > 1 else 0.5
    return times[0] - half_step, times[-1] + half_step
