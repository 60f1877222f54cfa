"""What import-linter cannot check of docs/architecture.md, and of the tests' own rules."""

import re
import warnings
from pathlib import Path

import pytest

import jeeg
from jeeg.learners import registry

PACKAGE = Path(jeeg.__file__).parent


def test_a_model_file_names_no_tile_and_no_platform():
    targets = {registry.entry(name).target.partition(":")[0] for name in registry.BUILT_IN}
    files = [PACKAGE / f"{target.replace('.', '/')}.py" for target in targets if target.startswith("models.")]
    assert len(files) > 10
    assert [
        path.name for path in files if re.search(r"(?i)\btile[sd]\b|cpu|\bbackend\b", path.read_text())
    ] == []


def test_the_walk_through_names_files_that_exist():
    text = (Path(__file__).parents[1] / "docs/architecture.md").read_text(encoding="utf-8")
    named = re.findall(r"`((?:\w+/)*\w+\.py)`", text)
    assert len(named) > 15
    assert [name for name in named if not (PACKAGE / name).exists()] == []


def test_only_a_deprecation_that_blames_a_dependency_passes():
    with warnings.catch_warnings(record=True) as shown:
        warnings.warn_explicit("theirs", DeprecationWarning, "a.py", 1, "orbax.checkpoint")
    assert len(shown) == 1
    for category, module in ((DeprecationWarning, "jeeg.training.loop"), (FutureWarning, "sklearn.base")):
        with pytest.raises(category):
            warnings.warn_explicit("ours", category, "a.py", 1, module)
