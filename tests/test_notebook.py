"""Progress bars and comparison tables in a real Jupyter kernel, and their absence in scripts."""

import itertools
import pickle

import pandas as pd
import pytest
import toy

import jeeg
from jeeg.report.progress import notebook_bar

HTML_NAME = "<b>$a$</b>"
CELLS = {
    "start": "import jeeg\nfrom jeeg.main import main\ntrials = jeeg.load('data.npz')",
    "run": "scores = jeeg.run('csp_lda', 'csp', trials=trials, report=False)",
    "quiet": "scores = jeeg.run('csp_lda', 'quiet', trials=trials, report=False, progress=lambda *_: None)",
    "fits": "for _ in range(3):\n    jeeg.EEGClassifier('csp_lda').fit(trials)",
    "study": "main(['study', '--config.configs=csp_lda', '--config.data.source=data.npz']);",
    "compare": f"table = jeeg.compare({{{HTML_NAME!r}: 'csp', 'again': 'quiet'}})\ntable",
}


def compare_models(n_models=2):
    """Compare models of made-up accuracies, each 5 points better than the one before."""
    rows = []
    for model, seed, subject in itertools.product(range(n_models), range(3), range(6)):
        noise = (seed * subject * (model + 1) % 7) / 500
        accuracy = 0.6 + model / 20 + noise
        rows.append({"model": f"m{model}", "seed": seed, "subject": subject, "accuracy": accuracy})
    return jeeg.compare(pd.DataFrame(rows))


def test_a_comparison_displays_verdicts_but_is_a_plain_dataframe():
    table = compare_models()
    assert "m0 against m1" in table._repr_html_()
    assert "<b>worse</b>" in table._repr_html_()

    assert type(table) is pd.DataFrame
    assert not table.attrs
    assert b"jeeg" not in pickle.dumps(table)
    for derived in (table.copy(), table[["unit", "p"]], table.head(1)):
        assert 'class="dataframe"' in derived._repr_html_()
    table["added"] = 1
    assert "<th>added</th>" in table._repr_html_()


def test_pairs_beyond_the_sixth_are_collapsed():
    html = compare_models(5)._repr_html_()
    assert "4 more</summary>" in html
    assert "m3 against m4" in html


def test_there_is_no_progress_bar_outside_a_notebook():
    with notebook_bar("model") as progress:
        assert progress is None


@pytest.mark.slow
def test_a_kernel_shows_progress_and_verdicts(tmp_path):
    nbclient = pytest.importorskip("nbclient")
    nbformat = pytest.importorskip("nbformat")
    updates = {name: [] for name in CELLS}

    class RecordingClient(nbclient.NotebookClient):
        def process_message(self, msg, cell, cell_index):
            if msg["msg_type"] == "update_display_data":
                updates[list(CELLS)[cell_index]].append(msg["content"]["data"])
            return super().process_message(msg, cell, cell_index)

    toy.save(tmp_path / "data.npz", toy.trials())
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in CELLS.values()])
    RecordingClient(
        notebook, kernel_name="python3", resources={"metadata": {"path": str(tmp_path)}}
    ).execute()
    outputs = {
        name: [output.data for output in cell.outputs if "data" in output]
        for name, cell in zip(CELLS, notebook.cells, strict=True)
    }
    for name, caption in {"run": "csp_lda: 4/4", "fits": "csp_lda: 1/1", "study": "4/4"}.items():
        assert f"100% {caption} runs done" in [bar["text/plain"] for bar in updates[name]]
        assert '<progress value="1.000"' in updates[name][-2]["text/html"]
        assert outputs[name] == [{"text/plain": "", "text/html": ""}]
    assert updates["quiet"] == []
    assert outputs["quiet"] == []
    page = outputs["compare"][0]["text/html"]
    assert "&lt;b&gt;$a$&lt;/b&gt; against again" in page
    assert HTML_NAME not in page
