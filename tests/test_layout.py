"""Rules of docs/architecture.md that import-linter cannot check, and the test suite's warning filter."""

import re
import warnings
from pathlib import Path

import pytest

import jeeg
from jeeg.learners import registry

PACKAGE = Path(jeeg.__file__).parent


def test_model_files_do_not_mention_backends():
    modules = {registry.entry(name).target.partition(":")[0] for name in registry.BUILT_IN}
    files = [PACKAGE / f"{module.replace('.', '/')}.py" for module in modules if module.startswith("models.")]
    assert len(files) > 10
    backend_words = re.compile(r"\btile[sd]\b|cpu|\bbackend\b", re.IGNORECASE)
    assert [path.name for path in files if backend_words.search(path.read_text())] == []


def test_the_architecture_page_names_only_files_that_exist():
    text = (Path(__file__).parents[1] / "docs/architecture.md").read_text(encoding="utf-8")
    named = re.findall(r"`((?:\w+/)*\w+\.py)`", text)
    assert len(named) > 15
    assert [name for name in named if not (PACKAGE / name).exists()] == []


def test_warnings_are_errors_except_deprecations_inside_dependencies():
    with warnings.catch_warnings(record=True) as shown:
        warnings.warn_explicit("theirs", DeprecationWarning, "a.py", 1, "orbax.checkpoint")
    assert len(shown) == 1
    for category, module in ((DeprecationWarning, "jeeg.training.loop"), (FutureWarning, "sklearn.base")):
        with pytest.raises(category):
            warnings.warn_explicit("ours", category, "a.py", 1, module)
