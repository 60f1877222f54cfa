"""What a report gives to a paper: tables, figures and methods, against scikit-learn on stored predictions."""

import re

import numpy as np
import pandas as pd
import pytest
import toy
from sklearn import metrics

import jeeg
from jeeg import files
from jeeg.cli.train import summary
from jeeg.learners.factory import resolve
from jeeg.report import plots, roc
from jeeg.report.table_formats import Table, to_latex, to_markdown
from jeeg.runs.reporting import write_run_report
from jeeg.runs.results import read_workdir

N_PEOPLE = 24
N_PATIENTS = 6
TRIALS_PER_PERSON = 6


def train(folder, trials, model="tangent_lr", seeds=1, **split):
    """Train a pipeline without a report, and return what `jeeg train` would print."""
    config = resolve({"model": model, "seeds": seeds, "split": split})
    return summary(folder, jeeg.run(config, folder, trials=trials, report=False))


def read_table(folder, name):
    return pd.read_csv(folder / "tables" / f"{name}.csv", dtype=str)


def numbers(cell):
    """Return the mean and the two ends in a cell such as "71.2 (68.0 to 74.4)"."""
    return [float(number) for number in re.fullmatch(r"(\S+) \((\S+) to (\S+)\)", cell).groups()]


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    """A study with one label a person: its folder, its printed summary, and each person's prediction."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(N_PEOPLE), TRIALS_PER_PERSON)
    is_patient = np.arange(N_PEOPLE) < N_PATIENTS
    X = rng.standard_normal((len(subject), 3, 64))
    X[:, 0] *= np.exp(0.4 * is_patient + 0.25 * rng.standard_normal(N_PEOPLE))[subject, None]
    trials = jeeg.Trials(X, np.where(is_patient, "patient", "control")[subject], 100, subject=subject)
    folder = tmp_path_factory.mktemp("clinic")
    printed = train(folder, trials, protocol="cross_subject", folds=3)
    write_run_report(folder)
    rows = files.read_csv(folder / "probabilities.csv")
    return folder, printed, rows.groupby(["subject", "label"]).p_patient.mean().reset_index()


@pytest.fixture(scope="module")
def cued(tmp_path_factory):
    """A pipeline on cued trials of three subjects, whose two seeds give the same scores."""
    folder = tmp_path_factory.mktemp("cued")
    train(folder, toy.trials(gain=1.2), seeds=2)
    write_run_report(folder)
    return folder


def test_with_one_label_a_person_the_report_and_the_terminal_are_over_people(clinic):
    folder, printed, people = clinic
    truth, predicted = people.label == "patient", people.p_patient > 0.5
    balanced = metrics.balanced_accuracy_score(truth, predicted)
    page = (folder / "report.html").read_text("utf-8")
    assert f"{100 * balanced:.1f}% balanced accuracy over 24 people" in page
    assert "Chance is 50.0%." in page
    assert re.search(rf"^balanced accuracy +{balanced:.3f} +[\d.]+ to [\d.]+ +0\.500$", printed, re.MULTILINE)
    for text in (page, printed):
        assert "Each person has one label" in text
        assert "over 24 people" in text
        assert "positive class" in text
        assert "SD over subjects" not in text

    clinical = read_table(folder, "clinical_scores").iloc[0]
    expected = {
        "Sensitivity (%)": metrics.recall_score(truth, predicted),
        "Specificity (%)": metrics.recall_score(~truth, ~predicted),
        "Average precision (%)": metrics.average_precision_score(truth, people.p_patient),
    }
    for heading, score in expected.items():
        assert numbers(clinical[heading])[0] == pytest.approx(100 * score, abs=0.051)
    class_f1 = read_table(folder, "class_f1").set_index("Class").iloc[:, 0]
    assert numbers(class_f1["patient"])[0] == pytest.approx(
        100 * metrics.f1_score(truth, predicted), abs=0.051
    )
    assert "positive class 'patient'" in (folder / "tables/clinical_scores.tex").read_text("utf-8")


def test_the_confusion_matrix_counts_people(clinic, monkeypatch):
    folder, _, people = clinic
    drawn = {}
    plot = plots.plot_confusion_matrices
    monkeypatch.setattr(plots, "plot_confusion_matrices", lambda counts: drawn.update(counts) or plot(counts))
    write_run_report(folder)
    expected = metrics.confusion_matrix(people.label == "patient", people.p_patient > 0.5)
    assert drawn["tangent_lr"].to_numpy().tolist() == expected.tolist()


def test_only_a_long_table_of_subjects_is_folded_and_it_scores_single_trials(clinic, cued):
    folder, _, _ = clinic
    assert "<details><summary>Table of 24 subjects" in (folder / "report.html").read_text("utf-8")
    assert "<summary>Table of" not in (cued / "report.html").read_text("utf-8")

    rows = files.read_csv(folder / "probabilities.csv")
    is_correct = (rows.p_patient > 0.5) == (rows.label == "patient")
    expected = 100 * is_correct.groupby(rows.subject).mean()
    shown = read_table(folder, "subjects").set_index("Subject").tangent_lr.astype(float)
    assert shown.to_dict() == pytest.approx(expected.to_dict(), abs=0.051)


def test_equal_seeds_do_not_shrink_the_interval_and_the_sd_is_over_subjects(cued):
    results = files.read_csv(cued / "results.csv")
    assert results.groupby("seed").accuracy.mean().nunique() == 1
    row = read_table(cued, "scores").iloc[0]
    mean, low, high = numbers(row["Accuracy (%)"])
    n_test = results.query("seed == 0").n_test.sum()
    assert (high - low) / 2 == pytest.approx(2 * (mean * (100 - mean) / n_test) ** 0.5, rel=0.15)
    sd = results.groupby("subject").accuracy.mean().std()
    assert float(row["SD over subjects"]) == pytest.approx(100 * sd, abs=0.051)
    for name in ("report.html", "tables/scores.md", "tables/scores.tex"):
        text = (cued / name).read_text("utf-8")
        assert "confidence interval over seeds and trials" in text
        assert "±" not in text


def test_captions_are_escaped():
    table = Table(pd.DataFrame({"Model": ["a"]}), caption="95% of a_b}\n\nand *c*")
    assert r"\caption{95\% of a\_b\} and {*}c{*}}" in to_latex(table).splitlines()
    assert to_markdown(table).endswith("\n\n" + r"95% of a\_b} and \*c\*" + "\n")


def test_the_methods_of_a_pipeline_mention_no_epochs(cued):
    paragraph = re.search(r"<h2>Method</h2>\s*<p>(.*?)</p>", (cued / "report.html").read_text("utf-8"))[1]
    assert paragraph.startswith("We analysed 120 trials of 3 subjects")
    assert "fitted once on each training set" in paragraph
    assert not re.search("epoch|learning rate|Tested:", paragraph)


def test_a_roc_curve_with_ties_equals_that_of_scikit_learn():
    rng = np.random.default_rng(0)
    is_positive = rng.random(60) < 0.3
    scores = np.round(rng.random(60) + 0.3 * is_positive, 1)
    expected = metrics.roc_curve(is_positive, scores, drop_intermediate=False)[:2]
    np.testing.assert_allclose(roc.roc_curve(is_positive, scores), expected)


def test_the_area_under_the_drawn_curve_is_the_auc_at_the_scoring_level(clinic, cued):
    def drawn_area(folder):
        (curve,) = roc.mean_roc_curves(read_workdir(folder)).values()
        return metrics.auc(roc.FALSE_POSITIVE_RATES, curve)

    folder, _, people = clinic
    over_people = metrics.roc_auc_score(people.label, people.p_patient)
    assert drawn_area(folder) == pytest.approx(over_people, abs=0.004)
    by_subject = files.read_csv(cued / "probabilities.csv").groupby("subject")
    areas = [metrics.roc_auc_score(rows.label, rows.p_1) for _, rows in by_subject]
    assert drawn_area(cued) == pytest.approx(np.mean(areas), abs=0.004)


def test_a_report_of_200_classes_is_small(tmp_path):
    y = np.tile(np.arange(200), 5)
    X = np.random.default_rng(0).standard_normal((len(y), 3, 32))
    train(tmp_path, jeeg.Trials(X, y, 100, session=np.repeat([1, 1, 1, 1, 2], 200)))
    report = write_run_report(tmp_path)
    assert report.stat().st_size < 500_000
    assert "Confusion matrices" in report.read_text("utf-8")
    assert "ROC curves" not in report.read_text("utf-8")
