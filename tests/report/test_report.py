"""The reports of one model and of a comparison, from work folders with made-up scores."""

import csv
import html.parser
import json
import re
import typing
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jeeg
from jeeg import files
from jeeg.learners.factory import resolve
from jeeg.main import main
from jeeg.report.page import Section
from jeeg.report.table_formats import Table, to_latex, to_markdown
from jeeg.report.target_reports import TARGET_REPORTS, run_summary
from jeeg.runs.reporting import write_run_report
from jeeg.runs.results import read_workdir
from jeeg.stats.metrics import ScoringContext, score_test_set
from jeeg.targets import Classification, Target

# Names that HTML, a spreadsheet, and LaTeX or Markdown would take for markup if they were not escaped.
HTML_NAME = "<script>alert(1)</script>"
FORMULA_NAME = "=1+1"
LATEX_NAME = r"$\frac{$ 50% a_b|c 脑"
NAMES = [HTML_NAME, FORMULA_NAME, LATEX_NAME]

CONTEXT = ScoringContext(Classification(tuple(NAMES)))

N_SEEDS = 4
N_TRAIN = 360
N_TEST_PER_SUBJECT = 30


def write_workdir(folder, model="net", skill=1.0, failed_seeds=(), test_set_per_seed=False, **data_keys):
    """Write a work folder whose three subjects and three classes are called `NAMES`. Return its results."""
    rng = np.random.default_rng(len(model))
    y = np.arange(N_TEST_PER_SUBJECT) % 3
    result_rows = []
    predictions = []
    for seed in range(N_SEEDS):
        for i, subject in enumerate(NAMES):
            probabilities = rng.random((len(y), 3)) + skill * np.eye(3)[y] * rng.random((len(y), 1))
            run = {"seed": seed, "fold": "all", "subject": subject}
            sizes = {"n_test": len(y), "n_train": N_TRAIN}
            status = {"status": "failed", "note": "diverged"} if seed in failed_seeds else {"status": "ok"}
            result_rows.append(
                {"model": model, **run, **sizes, **score_test_set(CONTEXT, y, probabilities), **status}
            )

            first_trial = 100 * i + (seed if test_set_per_seed else 0)
            trials = {"trial": first_trial + np.arange(len(y)), "label": np.array(NAMES)[y]}
            outputs = {f"p_{name}": probabilities[:, k] for k, name in enumerate(NAMES)}
            predictions.append(pd.DataFrame(run | trials | outputs))

    fingerprint = str(data_keys)
    manifest = {
        "format_version": 1,
        "config": resolve({"model": "csp_lda", "data": data_keys}).to_dict(),
        "versions": {"jax": "9.8.7"},
        "data": {
            "name": HTML_NAME,
            "fingerprint": fingerprint,
            "n_trials": 450,
            "n_samples": 9,
            "sfreq": 128.0,
            "classes": NAMES,
            "ch_names": ["Cz"],
            "subjects": NAMES,
            "notes": [],
            "simulated": True,
            "aligned": False,
        },
        "method": {"split": "the last session.", "selection": "the lowest validation loss."},
    }
    history = [
        {"seed": 0, "fold": "all", "epoch": epoch, "train_loss": 1 / epoch, "valid_loss": 2 / epoch}
        for epoch in (1, 2)
    ]
    results = pd.DataFrame(result_rows).assign(
        dataset=HTML_NAME, simulated=True, data_fingerprint=fingerprint
    )
    files.write_json(folder / "config.json", manifest)
    files.write_csv(folder / "results.csv", results)
    files.write_csv(folder / "probabilities.csv", pd.concat(predictions))
    files.write_csv(folder / "history.csv", pd.DataFrame(history))
    return results


class ParsedHtml(html.parser.HTMLParser):
    """The tag names, link targets and text of an HTML file."""

    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.links = []
        self.text = ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.text += data


def test_every_target_type_has_a_report():
    assert set(TARGET_REPORTS) == set(typing.get_args(Target))


def test_a_run_report_excludes_failed_seeds_and_keeps_extra_sections_when_rewritten(tmp_path):
    results = write_workdir(tmp_path, failed_seeds=[2])
    figure = Figure()
    figure.suptitle("a kernel")
    extra = Section("Learnt", "Some words.", {"kernels": figure}, {"bands": pd.DataFrame({"Hz": [10]})})
    first_html = write_run_report(tmp_path, [extra]).read_text()

    text = ParsedHtml(tmp_path / "report.html").text
    assert f"{100 * results[results.seed != 2].accuracy.mean():.1f}% accuracy" in text
    assert "Simulated data" in text
    assert "failed: seed 2" in text
    assert "Chance is 33.3%" in text
    assert "a kernel" in text
    assert "jax 9.8.7" in text
    assert "lowest validation loss" in text

    assert main(["report", str(tmp_path)]) == 0
    assert (tmp_path / "report.html").read_text() == first_html


def test_the_terminal_summary_excludes_and_names_failed_seeds(tmp_path):
    results = write_workdir(tmp_path, failed_seeds=[2])
    summary = run_summary(read_workdir(tmp_path), results)
    accuracy = results[results.seed != 2].accuracy.mean()
    assert re.search(rf"^accuracy +{accuracy:.3f} +[\d.]+ to [\d.]+ +[\d.]+ +0\.333 ", summary, re.MULTILINE)
    assert "FAILED, and left out of the means: seed 2 (diverged)." in summary
    assert "Above chance" in summary


def test_a_report_is_written_when_every_seed_failed(tmp_path):
    write_workdir(tmp_path, failed_seeds=range(N_SEEDS))
    assert "Every seed has a failed run" in write_run_report(tmp_path).read_text()


def test_a_comparison_report_is_self_contained_starts_with_the_verdict_and_escapes_names(tmp_path):
    write_workdir(tmp_path / "a", HTML_NAME, skill=3)
    write_workdir(tmp_path / "b", FORMULA_NAME)
    out = tmp_path / "out"
    table = jeeg.compare(tmp_path / "a", tmp_path / "b", out=out)

    page = ParsedHtml(out / "report.html")
    assert "script" not in page.tags
    assert all(link.startswith("#") for link in page.links)
    order = [table.sentence[0], "Scores", "Paired", "Differences", "Learning curves", "Confusion", "Method"]
    assert sorted(order, key=page.text.index) == order
    assert list(files.read_csv(out / "comparison.csv").p) == pytest.approx(list(table.p))

    for name in ("subjects", "confusion"):
        svg = ElementTree.parse(out / "figures" / f"{name}.svg")
        assert LATEX_NAME[:12] in "".join(svg.getroot().itertext())
    for path in out.rglob("*.csv"):
        cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
        assert not any(cell.startswith("=") for cell in cells)
    assert {path.suffix for path in out.glob("tables/scores.*")} == {".csv", ".md", ".tex"}


def test_names_are_escaped_in_markdown_and_latex():
    table = Table(pd.DataFrame({"Model": [r"\input{x} & a_b|<i>" + "\n[c]"], "p": ["5 (1 to 9)"]}))
    assert to_markdown(table).splitlines()[1:] == [
        "| --- | ---: |",
        r"| \\input{x} \& a\_b\|\<i\> \[c\] | 5 (1 to 9) |",
    ]
    assert to_latex(table).splitlines()[4] == (
        r"\textbackslash{}input\{x\} \& a\_b\textbar{}\textless{}i\textgreater{} {[}c{]} & 5 (1 to 9) \\"
    )


def test_seeds_with_different_test_sets_get_the_nadeau_bengio_correction(tmp_path):
    for name in ("a", "bb"):
        write_workdir(tmp_path / name, name, test_set_per_seed=True)
    t = jeeg.compare(tmp_path / "a", tmp_path / "bb").set_index("unit").t
    n_test = len(NAMES) * N_TEST_PER_SUBJECT
    assert t["fold"] == pytest.approx(t["seed"] / (1 + N_SEEDS * n_test / N_TRAIN) ** 0.5)


def test_compare_refuses_different_recordings_and_warns_of_different_preprocessing(tmp_path, caplog):
    write_workdir(tmp_path / "a", "a")
    write_workdir(tmp_path / "b", "b", source="other.npz")
    write_workdir(tmp_path / "c", "c", skill=-1, trim=5)
    with pytest.raises(jeeg.JeegError, match=re.escape("data.source is simulated against other.npz")):
        jeeg.compare(tmp_path / "a", tmp_path / "b")
    jeeg.compare(tmp_path / "a", tmp_path / "c")
    assert "data.trim is none against 5" in caplog.text
    assert "above chance in accuracy: c." in caplog.text
    with pytest.raises(jeeg.JeegError, match="report of its own"):
        jeeg.compare(tmp_path / "a", tmp_path / "c", out=tmp_path / "a")


@pytest.mark.parametrize(
    ("config_json", "message"),
    [(None, "no finished run"), ("{", "damaged"), (json.dumps({"format_version": 99}), "newer")],
)
def test_the_report_command_exits_with_status_2_on_an_unreadable_folder(
    config_json, message, tmp_path, capsys
):
    if config_json:
        (tmp_path / "config.json").write_text(config_json)
    assert main(["report", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
