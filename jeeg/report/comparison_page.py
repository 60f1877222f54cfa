"""The report that compares several models, for `jeeg compare` and for studies."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from jeeg import files
from jeeg.report import levels, plots, tables
from jeeg.report.controls import controls_sections
from jeeg.report.methods import methods_section
from jeeg.report.page import Finding, Page, Section, write_page
from jeeg.report.run_page import caveats, subtitle
from jeeg.report.sections import MAX_MODELS_PLOTTED, detail_sections, scores_section
from jeeg.report.style import report_style
from jeeg.report.table_formats import Table
from jeeg.stats import formatting, verdict
from jeeg.stats.comparison import Comparison
from jeeg.stats.metrics import get_metric
from jeeg.stats.model_scores import ModelScores
from jeeg.stats.summary import scores_by

_MAX_PAIRS_PLOTTED = 40
_MAX_PAIRS_WITHOUT_SUMMARY = 3
# The paired plot names the models on its x axis, so their colours may repeat once.
_MAX_MODELS_IN_PAIRED_PLOT = 2 * MAX_MODELS_PLOTTED
_VERDICT_NOUNS = {
    verdict.BETTER: "a difference",
    verdict.WORSE: "a difference",
    verdict.EQUIVALENT: "equivalence",
}

_DIFFERENCES_TEXT = (
    "Each difference with its 95% confidence interval (CI). The grey band is the equivalence margin: a "
    "difference inside it is too small to matter. The verdict is that of the overall test, which accounts "
    "for the variation over seeds and over the independent units of the design. The test over seeds only "
    "asks whether the difference would hold on the same test data if you trained again."
)
_TESTS_CAPTION = (
    "Paired differences in {metric}, with 95% confidence intervals (CI). The overall test gives the verdict, "
    "and each other row allows for one source of variation alone. Holm's method adjusts for the number of "
    "pairs."
)
_STATISTICS_TEXT = (
    "Models were compared in {metric} on the same seeds and test data. Seeds, the independent test units "
    "and, where there were at least five, subjects were treated as random together (Sellam et al., 2022), "
    "with the variance inflated where training sets overlapped. A winner was named only if a model was above "
    "chance. "
    "Equivalence was tested by two one-sided tests (Schuirmann, 1987) at a margin of {margin}. "
    "Verdicts are at the 5% level after Holm's (1979) correction over the pairs; confidence intervals are "
    "not corrected. Paired t-tests over seeds and over subjects are reported beside them, for overlapping "
    "folds with the correction of Nadeau and Bengio (2003)."
)


def write_comparison_report(
    comparison: Comparison,
    folder: Path,
    *,
    title: str = "",
    notes: Sequence[str] = (),
    extra_sections: Sequence[Section] = (),
) -> Path:
    """Write comparison.csv and report.html, with the report's tables and figures.

    Args:
        comparison: The models and the tests between them.
        folder: Where the files go.
        title: The heading. By default it names or counts the models.
        notes: Caveats to list before those of the comparison and of its models.
        extra_sections: Sections to put after the table of scores.

    Returns:
        The path of report.html.
    """
    models = comparison.models
    files.write_csv(folder / "comparison.csv", comparison.table)
    with report_style():
        sections = [
            scores_section(models, comparison.metric),
            *controls_sections(models),
            *extra_sections,
            *_paired_scores_section(comparison),
            *_differences_section(comparison.table),
            *detail_sections(models, comparison.metric),
            methods_section(models, _statistics_text(comparison)),
        ]
    all_notes = [*notes, *comparison.notes]
    for model in models:
        all_notes += caveats(model)
    findings = _pair_findings(comparison.table)
    page = Page(
        title=title or _default_title(models),
        subtitle=subtitle(models),
        simulated=any(model.simulated for model in models),
        findings=findings,
        notes=list(dict.fromkeys(all_notes)),
        sections=sections,
        summary=_summarise_verdicts(findings),
        design=levels.design_text(models),
    )
    return write_page(page, folder)


def _default_title(models: Sequence[ModelScores]) -> str:
    if len(models) == 2:
        return f"{models[0].name} against {models[1].name}"
    return f"{len(models)} models compared"


def _statistics_text(comparison: Comparison) -> str:
    if comparison.table.empty:
        return ""
    metric = comparison.metric
    margin = f"{get_metric(metric).display_scale * comparison.margin:g}{formatting.unit_suffix(metric)}"
    return _STATISTICS_TEXT.format(metric=get_metric(metric).label, margin=margin)


def _pair_findings(tests: pd.DataFrame) -> list[Finding]:
    findings = []
    for (a, b), pair_tests in tests.groupby(["a", "b"], sort=False):
        overall = verdict.get_overall_row(pair_tests)
        verdicts = ((verdict.population(overall), overall.verdict),)
        findings.append(Finding(f"{a} against {b}", pair_tests.sentence.iloc[0], verdicts))
    return findings


def _summarise_verdicts(findings: Sequence[Finding]) -> str:
    """Count the verdicts of each type, if there are too many to see at a glance."""
    if not findings:
        return "No two models were scored on the same test trials, so there is no test."
    if len(findings) <= _MAX_PAIRS_WITHOUT_SUMMARY:
        return ""
    rows = [row for finding in findings for row in finding.verdicts]
    table = pd.DataFrame(rows, columns=["population", "verdict"])
    sentences = [f"{len(findings)} pairs were tested."]
    for population, verdicts in table.groupby("population", sort=False).verdict:
        counts = verdicts.replace(_VERDICT_NOUNS).value_counts()
        listing = ", ".join(f"{noun} in {n}" for noun, n in counts.items())
        sentences.append(f"{population.capitalize()}: {listing}.")
    return " ".join(sentences)


def _connected_groups(comparison: Comparison) -> list[list[str]]:
    """Group the models that are connected by tests, leaving out those that are in no pair.

    Scores are joined only within a group, because subject 1 of one dataset is not subject 1 of another.
    """
    group_of = {model.name: model.name for model in comparison.models}
    for a, b in comparison.pairs:
        kept, merged = group_of[a], group_of[b]
        group_of = {name: kept if group == merged else group for name, group in group_of.items()}
    members: dict[str, list[str]] = {}
    for name, group in group_of.items():
        members.setdefault(group, []).append(name)
    return [names for names in members.values() if len(names) > 1]


def _paired_scores_section(comparison: Comparison) -> list[Section]:
    groups = _connected_groups(comparison)
    names = [name for group in groups for name in group]
    if not names or len(names) > _MAX_MODELS_IN_PAIRED_PLOT:
        return []
    units = ["seed"]
    if all(levels.has_subject_scores(model, comparison.metric) for model in comparison.models):
        units.append("subject")
    scores = {unit: _paired_scores(comparison, names, unit) for unit in units}
    scores = {unit: table for unit, table in scores.items() if len(table) > 1}
    if not scores:
        return []
    text = "If all lines slope the same way, the difference is consistent. The black bar is the mean."
    figure = plots.plot_paired_scores(scores, groups, comparison.metric)
    return [Section("Paired scores", text, figures={"paired": figure})]


def _paired_scores(comparison: Comparison, names: list[str], unit: str) -> pd.DataFrame:
    """Return a table with a row for each seed or subject, and a column for each model in `names`."""
    if len(names) == 2:
        # With a single pair, show exactly the scores that were matched for its test.
        ((pair_names, paired),) = comparison.pairs.items()
        table = paired.by(unit).set_axis(pair_names, axis=1)[names]
    else:
        results = {model.name: model.results for model in comparison.models}
        table = pd.DataFrame({name: scores_by(results[name], comparison.metric, unit) for name in names})
    return table.drop(index="", errors="ignore")


def _differences_section(tests: pd.DataFrame) -> list[Section]:
    if tests.empty:
        return []
    figures = {}
    if tests.n.max() > 1 and tests.groupby(["a", "b"]).ngroups <= _MAX_PAIRS_PLOTTED:
        figures["differences"] = plots.plot_differences(tests)
    caption = _TESTS_CAPTION.format(metric=get_metric(tests.metric.iloc[0]).label)
    table = Table(tables.tests_table(tests), caption)
    return [Section("Differences", _DIFFERENCES_TEXT, figures, tables={"tests": table})]
