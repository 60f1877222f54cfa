"""In jeeg's own tables names are text, and scores are what they say."""

import shutil

import numpy as np
import pandas as pd
import pytest
import tiny

import jeeg
from jeeg import files
from jeeg.main import main
from jeeg.runs.score_tables import normalise_scores, read_score_table
from jeeg.runs.sources import read_models

SUBJECTS = ["SD", "mean", "NA", "1", "1.0", "01", " 1", "=x"]
CLASSES = ["two\nlines", 'a, "b"', "=1+1", " padded ", "padded", "NA", "re\rturn"]
FINGERPRINTS = {"data_fingerprint": "0123456789012e45", "split_fingerprint": "0000000000000001"}


@pytest.fixture(scope="module")
def trials():
    subject = np.repeat(SUBJECTS, 2 * len(CLASSES))
    labels = np.resize(CLASSES, len(subject))
    X = np.random.default_rng(0).normal(0, 10, (len(subject), 3, 64))
    return jeeg.Trials(X, labels, 64, subject=subject, event=labels, recording="007")


@pytest.fixture(scope="module")
def finished(trials, tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    config = jeeg.load_config("tangent_lr", {"seeds": 1, "split.protocol": "cross_subject"})
    return folder, jeeg.run(config, folder, trials=trials)


def test_every_subject_is_scored_and_compared_however_the_table_is_given(finished, tmp_path):
    folder, returned = finished
    copy = shutil.copy(folder / "results.csv", tmp_path / "copy.csv")
    assert sorted(returned.subject) == sorted(returned.fold) == sorted(SUBJECTS)
    for source in (folder, copy, returned):
        (model,) = read_models([(None, source)], "accuracy")
        assert model.results.subject.tolist() == returned.subject.tolist()
        assert model.notes == ()
        comparison = jeeg.compare({"a": folder, "b": source})
        assert comparison.query("unit == 'subject'").n.item() == len(SUBJECTS)


def test_class_names_survive_the_report_and_predictions(finished, trials, tmp_path):
    folder, _ = finished
    assert main(["report", str(folder)]) == 0
    stored = files.read_csv(folder / "probabilities.csv").sort_values("trial")
    assert stored.label.tolist() == trials.labels.tolist()
    assert stored.subject.tolist() == trials.subject.tolist()
    assert {f"p_{name}" for name in CLASSES} <= set(stored)

    files.write_csv(tmp_path / "predictions.csv", jeeg.load_model(folder).predict_table(trials))
    predicted = files.read_csv(tmp_path / "predictions.csv")
    assert predicted.true_label.tolist() == predicted.event.tolist() == trials.labels.tolist()
    assert predicted.fold.tolist() == predicted.subject.tolist() == trials.subject.tolist()
    assert set(predicted.recording) == {"007"}
    np.testing.assert_allclose(tiny.probabilities(predicted), tiny.probabilities(stored), atol=1e-5)


def test_own_scores_are_kept_as_numbers_whatever_their_names_and_bounds(tmp_path):
    classes = [*CLASSES, "A", "a", "x\n,seed,fold,subject,accuracy,mae"]
    scores = {f"f1_class_{name}": [0.25, np.nan] for name in classes}
    scores |= {
        "trial_accuracy": [1.0, 0.0],
        "itr": [35.5, 120.0],
        "pearson_r": [-3.56, 4.0],
        "kappa": [2.0, 3.0],
    }
    table = pd.DataFrame({"model": "average", "subject": ["1", "2"], **scores, **FINGERPRINTS})
    files.write_csv(tmp_path / "own.csv", table)
    for source in (table, read_score_table(tmp_path / "own.csv"), files.read_csv(tmp_path / "own.csv")):
        rows, notes = normalise_scores(source, "own")
        pd.testing.assert_frame_equal(rows[table.columns], table)
        assert notes == ()


def test_rows_that_are_added_to_an_own_table_are_read_as_another_tools():
    own = pd.DataFrame({"model": "ours", "subject": ["SD", "1.0"], "accuracy": 0.5, **FINGERPRINTS})
    added = pd.DataFrame({"model": "theirs", "subject": ["2.0", " 3", "SD"], "accuracy": [70, 80, 5]})
    rows, _ = normalise_scores(pd.concat([own, added]), "mixed")
    assert rows.subject.tolist() == ["SD", "1.0", "2", "3"]
    assert rows.accuracy.tolist() == [0.5, 0.5, 0.7, 0.8]
