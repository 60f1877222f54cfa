"""Another tool's predictions get the verdict that a work folder with those predictions gets."""

import numpy as np
import ongoing
import pandas as pd
import pytest

import jeeg
from jeeg import files
from jeeg.main import main

KEYS = ["seed", "fold", "trial"]
SUBJECT = np.repeat([f"0{k}" for k in range(1, 7)], 20)
NUMBERS = ongoing.graded(120, subject=SUBJECT)
IS_HIGH = NUMBERS.target > 50
BY_SUBJECT = {"split__protocol": "cross_subject"}


def people():
    subject = np.repeat(np.arange(12), 10)
    X = np.random.default_rng(0).normal(0, 10, (120, 3, 64))
    X[:, 0] *= 1 + subject[:, None] % 2
    return jeeg.Trials(X, subject % 2 + 1, 64, subject=subject)


DESIGNS = {
    "classes": (jeeg.Trials(NUMBERS.X, np.where(IS_HIGH, "high", "low"), 64, subject=SUBJECT), BY_SUBJECT),
    "numbers": (NUMBERS, {"split__protocol": "kfold", "split__folds": 2}),
    "people": (people(), {**BY_SUBJECT, "split__folds": 2}),
    "windows": (jeeg.load(jeeg.Trials(NUMBERS.X, IS_HIGH, 64), windows=(0.5, 0.25)), {}),
}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """For each design, the work folders of two models."""
    root = tmp_path_factory.mktemp("imported")
    for design, (trials, keys) in DESIGNS.items():
        for name, model in (("ours", "waveform_lda"), ("theirs", "tangent_lr")):
            jeeg.run(
                ongoing.config(model, seeds=2, **keys), root / design / name, trials=trials, report=False
            )
    return {design: (root / design / "ours", root / design / "theirs") for design in DESIGNS}


def predictions(folder):
    return files.read_csv(folder / "probabilities.csv").filter(regex="^(seed|fold|trial|p_.*|prediction)$")


def assert_same_verdict(table, ours, theirs, **options):
    expected = jeeg.compare({"theirs": theirs, "ours": ours}, **options)
    assert expected.p.notna().iloc[-1]
    pd.testing.assert_frame_equal(jeeg.compare({"theirs": table, "ours": ours}, **options), expected)


@pytest.mark.parametrize(
    ("design", "metric"),
    [("classes", "roc_auc"), ("numbers", None), ("people", "balanced_accuracy"), ("windows", "log_loss")],
)
def test_a_folders_own_predictions_give_its_comparison(design, metric, folders):
    ours, theirs = folders[design]
    assert_same_verdict(predictions(theirs), ours, theirs, metric=metric)


def test_windows_are_aggregated_beside_whole_results(folders):
    ours, theirs = folders["windows"]
    assert_same_verdict(predictions(theirs), ours / "whole_results.csv", theirs / "whole_results.csv")


def with_training_rows(table):
    splits = jeeg.make_splits(ongoing.config("tangent_lr", seeds=2, **BY_SUBJECT), DESIGNS["classes"][0])
    return splits.merge(table, how="left").fillna(0.5)


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda t: t.sample(frac=1, random_state=0).iloc[:, ::-1], ""),
        (lambda t: t.assign(fold=t.fold.astype(float)).set_index(KEYS).rename(columns=str.upper), ""),
        (lambda t: t.assign(fold=t.fold.astype(int) - 1), "read as positions"),
        (lambda t: t.rename(columns={"p_high": "p_0", "p_low": "p_1"}), "0 is high, 1 is low"),
        (lambda t: t.assign(p_high=100 * t.p_high, p_low=100 * t.p_low), "percent"),
        (lambda t: t.round(3), "3 decimal"),
        (lambda t: pd.concat([t, t.assign(seed=t.seed + 2)]), "no such seed: 2, 3"),
        (with_training_rows, "whose part is not"),
        (lambda t: with_training_rows(t).drop(columns="part"), "does not test"),
    ],
)
def test_tables_as_people_save_them(change, note, folders, caplog):
    ours, theirs = folders["classes"]
    assert_same_verdict(change(predictions(theirs)), ours, theirs)
    assert note in caplog.text


def test_the_command_takes_a_spreadsheets_file_with_fewer_seeds(folders, tmp_path, capsys):
    ours, theirs = folders["classes"]
    table = predictions(theirs).query("seed == 1")
    table.to_csv(tmp_path / "mine.csv", sep=";", decimal=",", encoding="utf-8-sig")
    assert main(["compare", str(tmp_path / "mine.csv"), str(ours), f"--out={tmp_path}/out"]) == 0
    assert "mine is better than waveform_lda" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out/comparison.csv").n_seeds.iloc[-1] == 1
    assert "mine were made with another tool" in (tmp_path / "out/report.html").read_text("utf-8")


def test_several_models_each_find_their_folder(folders):
    ours, theirs = folders["classes"]
    both = pd.concat([predictions(ours).assign(model="x"), predictions(theirs).assign(model="y")])
    tests = jeeg.compare(both, ours, theirs).query("unit == 'overall'").set_index(["a", "b"]).mean_difference
    assert tests["x", "waveform_lda"] == tests["y", "tangent_lr"] == 0
    assert tests["x", "y"] == tests["waveform_lda", "tangent_lr"] < 0


def test_predicted_classes_get_no_score_that_needs_probabilities(folders, tmp_path):
    ours, theirs = folders["classes"]
    table = predictions(theirs)
    table = table[KEYS].assign(prediction=np.where(table.p_high > table.p_low, "high", "low"))
    assert_same_verdict(table, ours, theirs, metric="kappa")
    with pytest.raises(jeeg.JeegError, match="roc_auc needs probabilities"):
        jeeg.compare(ours, table, metric="roc_auc")
    jeeg.compare(ours, table, out=tmp_path)
    assert pd.read_csv(tmp_path / "tables/scores.csv")["ROC AUC (%)"].notna().tolist() == [True, False]
    assert pd.read_csv(tmp_path / "tables/calibration.csv").Model.tolist() == ["waveform_lda"]


@pytest.mark.parametrize(
    ("design", "change", "message"),
    [
        ("classes", lambda t: t[1:], "lacks 1 of 240 test trials, such as seed 0, fold 01, trial 0"),
        ("classes", lambda t: pd.concat([t, t[:2]]), "2 repeated row"),
        ("classes", lambda t: t.assign(trial=t.trial + 1), "counted from 1"),
        ("classes", lambda t: with_training_rows(t).drop(columns="part").eval("trial = trial + 1"), "from 1"),
        ("classes", lambda t: t.assign(trial=t.groupby(KEYS[:2]).cumcount()), "does not test in that run"),
        ("classes", lambda t: pd.concat([t, t[:1].assign(fold="02")]), "1 trial.*does not test"),
        ("classes", lambda t: t.replace({"fold": {"01": "02", "02": "01"}}), "does not test in that run"),
        ("classes", lambda t: t.replace({"fold": {"01": "x"}}), "Unknown fold.*: x"),
        ("classes", lambda t: t.assign(seed=t.seed + 42), "has seed 42, 43"),
        ("classes", lambda t: t.drop(columns="trial"), "Predictions need"),
        ("classes", lambda t: t.drop(columns="p_low"), "one column for each class"),
        ("classes", lambda t: t.rename(columns={"p_low": "p_rest"}), "Unknown class.*: rest"),
        ("classes", lambda t: t.assign(p_low=np.log(t.p_low)), "softmax"),
        ("classes", lambda t: t.assign(p_low=t.p_high), "add up to"),
        ("classes", lambda t: t.assign(p_low=t.p_low.mask(t.trial == 3)), "2 empty, NaN"),
        ("classes", lambda t: t.assign(label="low"), "'label'.*may be other trials"),
        ("classes", lambda t: t.assign(subject=t.trial % 6), "'subject'.*may be other trials"),
        ("people", lambda t: t.rename(columns={"p_1": "p_0", "p_2": "p_1"}), "names, so use them"),
        ("people", lambda t: t[KEYS].assign(prediction=t.trial % 2), "names, so use them"),
        ("numbers", lambda t: t.rename(columns={"prediction": "p_0"}), "needs a 'prediction' column"),
        ("numbers", lambda t: t.assign(target=t.trial), "'target'.*may be other trials"),
    ],
)
def test_a_wrong_table_is_refused_with_the_cause(design, change, message, folders):
    ours, theirs = folders[design]
    with pytest.raises(jeeg.JeegError, match=message):
        jeeg.compare(ours, change(predictions(theirs)))


def test_predictions_need_a_work_folder(folders):
    with pytest.raises(jeeg.JeegError, match="come from a work folder"):
        jeeg.compare(*map(predictions, folders["classes"]))
