import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jeeg
from jeeg.main import main
from jeeg.stats.paired_tests import paired_test
from jeeg.stats.pairing import PairedScores


def scores(model, shift=0.0, seeds=6, subjects=5, folds=("all",), noise=0.01, draw=0, **columns):
    """Return a table of accuracies, raised by `shift`, with noise from the random seed `draw`."""
    rows = pd.MultiIndex.from_product(
        [range(seeds), folds, range(1, subjects + 1)], names=["seed", "fold", "subject"]
    ).to_frame(index=False)
    jitter = np.random.default_rng(draw).normal(0, noise, len(rows))
    return rows.assign(model=model, accuracy=0.6 + 0.02 * rows.subject + shift + jitter, **columns)


def compare_by_unit(*sources, **options):
    return jeeg.compare(*sources, **options).set_index("unit")


def test_seed_and_subject_tests_match_scipy():
    a, b = scores("a", 0.004), scores("b", draw=1)
    table = compare_by_unit(a, b)
    for unit, n in (("seed", 6), ("subject", 5)):
        test = stats.ttest_rel(*(side.groupby(unit).accuracy.mean() for side in (a, b)))
        expected = [n, test.statistic, test.pvalue, test.pvalue, *test.confidence_interval()]
        assert list(table.loc[unit, ["n", "t", "p", "p_holm", "ci_low", "ci_high"]]) == pytest.approx(
            expected
        )


def test_a_difference_that_rounds_to_zero_has_no_minus():
    table = jeeg.compare(scores("a", -1e-4, noise=1e-4), scores("b", noise=1e-4, draw=1))
    assert table.mean_difference.iloc[0] < 0
    assert "(+0.0 points" in table.sentence.iloc[0]


def test_false_positive_rate_is_about_five_percent():
    """Rows share seed or subject effects, so that a test of all 40 rows would reject far too often."""
    rng = np.random.default_rng(0)
    pairs = 500
    rows = scores("a", seeds=8)
    for unit in ("seed", "subject"):
        shared = rng.normal(0, 0.03, (pairs, 9))[:, rows[unit]]
        d = shared + rng.normal(0, 0.01, shared.shape)
        # One long table with every simulated pair in it is averaged in a single call.
        long = pd.concat([rows] * pairs).assign(a=d.ravel(), b=0.0)
        long[unit] += 100 * np.repeat(np.arange(pairs), len(rows))
        means = PairedScores(long, ()).by(unit).a.to_numpy().reshape(pairs, -1)
        tests = [paired_test(one, 0.02) for one in means]
        for p in ("p", "p_wilcoxon", "p_sign_flip"):
            assert np.mean([getattr(test, p) < 0.05 for test in tests]) < 0.075
        assert np.mean(stats.ttest_1samp(d, 0, axis=1).pvalue < 0.05) > 0.3


@pytest.mark.parametrize(
    ("shift", "noise", "verdict", "words"),
    [
        (0.05, 0.01, "better", "a is better than b"),
        (-0.05, 0.01, "worse", "a is worse than b"),
        (0.0, 0.005, "equivalent", "a and b are equivalent within 2 points"),
        (0.0, 0.08, "not enough evidence", "Of the uncertainty"),
    ],
)
def test_the_four_verdicts(shift, noise, verdict, words):
    table = compare_by_unit(scores("a", shift, noise=noise, draw=2), scores("b", noise=noise, draw=3))
    assert table.verdict.tolist() == [verdict] * 3
    assert words in table.sentence.iloc[0]


def test_a_table_without_predictions_is_tested_with_its_number_of_test_trials():
    def overall(n_test):
        a = scores("a", shift=0.03, seeds=20, subjects=1, noise=0.002, n_test=n_test)
        b = scores("b", seeds=20, subjects=1, noise=0.002, n_test=n_test)
        return compare_by_unit(a, b.assign(accuracy=b.accuracy[::-1].to_numpy()))

    few, many = overall(200), overall(20_000)
    assert few.verdict[["seed", "overall"]].tolist() == ["better", "not enough evidence"]
    assert many.verdict["overall"] == "better" and "could not be allowed for" in many.sentence.iloc[0]
    assert few.standard_error["overall"] == pytest.approx(((0.65 * 0.35 + 0.62 * 0.38) / 200) ** 0.5, 0.01)


def test_holm_corrects_within_each_unit():
    table = jeeg.compare([scores(name, 0.002 * i, draw=i) for i, name in enumerate("abc")])
    for _, tests in table.groupby("unit"):
        assert tests.p_holm.min() == pytest.approx(min(1, 3 * tests.p.min()))


def test_folds_get_the_corrected_test():
    a, b = (scores(name, 0.003 * i, folds=range(5), draw=i) for i, name in enumerate("ab"))
    plain = stats.ttest_rel(*(side.groupby("fold").accuracy.mean() for side in (a, b)))
    table = compare_by_unit(a, b)
    assert table.t["fold"] == pytest.approx(plain.statistic / (1 + 5 / 4) ** 0.5)
    assert "corrected resampled" in table.note["fold"]


def test_rows_are_paired_by_key_and_unmatched_rows_are_logged(caplog):
    a, b = scores("a"), scores("b", draw=1)
    table = compare_by_unit(a, b[b.seed != 2].sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(table, compare_by_unit(a[a.seed != 2], b[b.seed != 2]))
    assert table.n["seed"] == 5 and "b has no score: seed 2" in caplog.text


def test_a_failed_seed_is_left_out_for_all_subjects(caplog):
    b = scores("b", draw=1, status="ok")
    b.loc[7, ["status", "accuracy"]] = "failed", np.nan
    assert compare_by_unit(scores("a"), b).n["seed"] == 5
    assert "a run of b failed: seed 1" in caplog.text


def test_identical_seeds_get_no_test_over_seeds():
    table = compare_by_unit(scores("a", 0.1, seeds=10, noise=0), scores("b", seeds=10, noise=0))
    assert table.verdict["seed"] == "not enough evidence"
    assert "every seed scores the same" in table.note["seed"]


def test_a_single_pair_says_that_no_test_is_possible():
    table = compare_by_unit(scores("a", seeds=1, subjects=1), scores("b", seeds=1, subjects=1, draw=1))
    assert "no test is possible" in table.sentence.iloc[0]


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("dataset", ("2a", "2b")),
        ("data_fingerprint", ("aa11", "bb22")),
        ("split_fingerprint", ("aa11", "bb22")),
        ("protocol", ("pooled", "kfold")),
        ("n_test", (288, 144)),
    ],
)
def test_different_data_or_splits_raise_an_error_that_names_the_column(column, values):
    with pytest.raises(jeeg.JeegError, match=f"{column} is {values[0]} against {values[1]}"):
        jeeg.compare(scores("a", **{column: values[0]}), scores("b", **{column: values[1]}))


def test_pooled_and_per_subject_are_compared_and_an_unknown_protocol_is_accepted():
    for first, second in (("pooled", "per_subject"), ("my_own", "my_own")):
        assert len(jeeg.compare(scores("a", protocol=first), scores("b", draw=1, protocol=second))) == 3


# Ways to save a table `t` at a path `p`.
WRITERS = {
    "bom": lambda t, p: t.to_csv(p, index=False, encoding="utf-8-sig", lineterminator="\r\n"),
    "utf16": lambda t, p: t.to_csv(p, index=False, encoding="utf-16", sep="\t"),
    "semicolons": lambda t, p: t.to_csv(p, sep=";", decimal=","),
    "title": lambda t, p: p.write_text("My results\n\n" + t.to_csv(index=False).replace("\n", "\n,,\n")),
    "percent": lambda t, p: t.assign(accuracy=100 * t.accuracy).rename(columns=str.title).to_csv(p),
    "percent signs": lambda t, p: t.assign(accuracy=[f"{x:.12%}" for x in t.accuracy]).to_csv(p),
    "padded subjects": lambda t, p: t.assign(subject=[f"{s:02}" for s in t.subject]).to_csv(p),
    "a total row": lambda t, p: pd.concat([t, t[:1].assign(model="Total", accuracy=19.8)]).to_csv(p),
    "a units row": lambda t, p: pd.concat([pd.DataFrame({"seed": ["-"], "accuracy": ["%"]}), t]).to_csv(p),
    "a mean row": lambda t, p: pd.concat([t, t[:1].assign(subject="Mean")]).to_csv(p),
}


@pytest.mark.parametrize("file_format", WRITERS)
def test_spreadsheet_formats_give_the_same_tests(file_format, tmp_path):
    a, b = scores("a"), scores("b", draw=1)
    WRITERS[file_format](b, tmp_path / "b.csv")
    assert list(jeeg.compare(a, tmp_path / "b.csv").t) == pytest.approx(list(jeeg.compare(a, b).t))


def test_a_moabb_table_is_averaged_over_sessions():
    a, b = (scores(name, seeds=2, draw=i).drop(columns="fold") for i, name in enumerate("ab"))
    moabb = pd.concat([a, b]).rename(columns={"model": "pipeline", "accuracy": "score", "seed": "session"})
    assert compare_by_unit(moabb).p["subject"] == pytest.approx(compare_by_unit(a, b).p["subject"])


def test_models_with_the_same_name_are_named_by_their_files(tmp_path):
    for i, name in enumerate(("old.csv", "new.csv")):
        scores("net", draw=i).to_csv(tmp_path / name)
    table = jeeg.compare(tmp_path / "old.csv", tmp_path / "new.csv")
    assert (table.a[0], table.b[0]) == ("net (old.csv)", "net (new.csv)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header line"),
        ("seed,accuracy\n", "no rows"),
        ("seed,kappa\n0,0.5\n", "no 'accuracy' column"),
        ("seed,accuracy\n0,high\n", "'high' under 'accuracy'"),
        ("seed,accuracy\n0,0.5\n1,0.6\n2,70\n", "70 under 'accuracy'"),
        ("seed,accuracy\n0,0.5\n0,0.6\n", "several rows for seed 0"),
        ("seed,accuracy\n0,0,5\n", "Line 2"),
        ("PK\0\0", "not a text file"),
    ],
)
def test_a_bad_table_exits_with_status_2(text, message, tmp_path, capsys):
    (tmp_path / "bad.csv").write_text(text)
    scores("a").to_csv(tmp_path / "a.csv")
    assert main(["compare", str(tmp_path / "a.csv"), str(tmp_path / "bad.csv")]) == 2
    assert message in capsys.readouterr().err


def test_the_command_prints_the_verdict_last(tmp_path, capsys):
    pd.concat([scores("a", 0.05, simulated=True), scores("b", draw=1)]).to_csv(tmp_path / "both.csv")
    assert main(["compare", str(tmp_path / "both.csv")]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "simulated" in lines[0]
    assert lines[-1].startswith("In accuracy for more subjects who are trained and tested like these")
    assert "a is better than b" in lines[-1]
