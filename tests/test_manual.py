"""Run the manual's `jeeg` commands and Python examples, page by page, on a few trials and for one epoch."""

import dataclasses
import re
import shlex
from pathlib import Path
from unittest import mock

import pytest

from jeeg.config import settings
from jeeg.data.readers import simulated
from jeeg.learners.factory import resolve
from jeeg.main import main
from jeeg.stats.metrics import METRICS

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
BLOCK = re.compile(r"^```(bash|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture
def small(monkeypatch, tmp_path):
    """Shrink every example to two subjects of simulated data, one epoch and two seeds."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JEEG_CACHE", str(tmp_path / "cache"))
    for name, (effect, paradigm) in simulated.PARADIGMS.items():
        size = paradigm.size._replace(subjects=min(paradigm.size.subjects, 2), trials=24)
        monkeypatch.setitem(simulated.PARADIGMS, name, (effect, paradigm._replace(size=size)))

    # The settings are frozen dataclasses, so their fields are changed through `vars`.
    def train_one_epoch(train):
        vars(train).update(epochs=1, batch_size=16)

    def limit_seeds(config):
        vars(config).update(seeds=min(config.seeds, 2))

    monkeypatch.setattr(settings.TrainSettings, "__post_init__", train_one_epoch)
    monkeypatch.setattr(settings.Config, "__post_init__", limit_seeds)
    with mock.patch.dict(METRICS):  # an example registers a metric
        yield


def run_bash_block(code):
    lines = code.replace("\\\n", "").splitlines()
    assert lines
    for line in lines:
        program, *arguments = shlex.split(line, comments=True)
        assert program == "jeeg", "only jeeg's own commands go in a bash block"
        assert main(arguments) == 0, line


def run_python_block(code, page, namespace):
    """Run a block, and save it under the name in its first comment, so that later commands can use it."""
    named = re.match(r"# (\S+\.py)", code)
    Path(named[1] if named else "example.py").write_text(code, encoding="utf-8")
    exec(compile(code, page, "exec"), namespace)
    get_config = namespace.pop("get_config", None)
    if get_config:
        is_study = "configs" in get_config()
        assert is_study or resolve(get_config())


@pytest.mark.parametrize("page", sorted(name for name, text in PAGES.items() if BLOCK.search(text)))
@pytest.mark.slow
def test_examples_run(page, small):
    namespace = {"__name__": "example"}  # shared by a page's Python blocks
    for language, code in BLOCK.findall(PAGES[page]):
        if language == "bash":
            run_bash_block(code)
        else:
            run_python_block(code, page, namespace)


def test_the_config_page_lists_every_key():
    listed = set(
        re.findall(r"`((?:split|train|augment|compute|auto|search|score|audit)\.\w+)`", PAGES["config.md"])
    )
    defined = set()
    for section, settings_class in settings.SECTIONS.items():
        if section != "data":  # those keys are in data.md
            defined |= {f"{section}.{field.name}" for field in dataclasses.fields(settings_class)}
    assert listed - {"audit.csv"} == defined


@pytest.mark.parametrize("page", sorted(PAGES))
def test_relative_links_point_to_files_that_exist(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", PAGES[page])
    assert [link for link in links if not (folder / link).exists()] == []
