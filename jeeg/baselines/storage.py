"""Store fitted scikit-learn classifiers without pickle, so that opening a file runs none of its code."""

import contextlib
import importlib
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from jeeg import files
from jeeg.errors import JeegError, WorkdirError

FORMAT_VERSION = 1

# A file may cause these packages to be imported. Estimators from any other must be imported already.
_PACKAGES = ("sklearn.", "pyriemann.", "mne.decoding.", "jeeg.baselines.")
# What estimators hold beside arrays and other estimators.
_PARTS = frozenset(
    {
        "numpy.dtype",
        "sklearn.calibration._CalibratedClassifier",
        "sklearn.model_selection._split.KFold",
        "sklearn.model_selection._split.StratifiedKFold",
        "sklearn.tree._tree.Tree",
    }
)


def save(estimator: Any, path: Path) -> None:
    """Write a fitted classifier atomically, or raise `JeegError` if `load` could not read it back."""
    import skops.io

    try:
        data = skops.io.dumps({"format_version": FORMAT_VERSION, "estimator": estimator})
        refused = [name for name in skops.io.get_untrusted_types(data=data) if not _is_trusted(name)]
    except Exception as error:  # A user's estimator can hold anything.
        raise JeegError(f"This classifier cannot be stored without pickle: {error}") from error
    if refused:
        raise JeegError(
            f"This classifier cannot be stored without pickle, because it holds {', '.join(refused)}. "
            "Build it from scikit-learn or pyRiemann estimators, or from your own in an importable module."
        )
    with files.replacing(Path(path)) as temporary:
        temporary.write_bytes(data)


def load(path: Path) -> Any:
    """Read what `save` wrote."""
    import skops.io

    try:
        data = Path(path).read_bytes()
        names = skops.io.get_untrusted_types(data=data)
        if refused := [name for name in names if not _is_trusted(name)]:
            raise WorkdirError(
                f"{path} holds {', '.join(refused)}, which jeeg does not import on a file's word. "
                "If that is your own estimator, import its module first."
            )
        stored = skops.io.loads(data, trusted=names)
        if stored["format_version"] > FORMAT_VERSION:
            raise WorkdirError(f"{path} was written by a newer jeeg. Upgrade jeeg to read it.")
        _check_trees(stored["estimator"], set())
    except JeegError:
        raise
    except (OSError, zipfile.BadZipFile, LookupError, TypeError, ValueError, AttributeError) as error:
        raise WorkdirError(f"{path} is missing or damaged ({error}). Train the model again.") from error
    return stored["estimator"]


def _is_trusted(name: str) -> bool:
    module, _, attribute = name.rpartition(".")
    if name.startswith(_PACKAGES):
        with contextlib.suppress(ImportError):
            importlib.import_module(module)
    found = getattr(sys.modules.get(module), attribute, None)
    return name in _PARTS or (isinstance(found, type) and issubclass(found, BaseEstimator))


def _check_trees(value: Any, seen: set[int]) -> None:
    """scikit-learn follows a tree's indices unchecked, so a damaged one would crash the process."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, BaseEstimator) and (tree := getattr(value, "tree_", None)) is not None:
        if not 0 < tree.node_count <= tree.capacity:
            raise ValueError("a decision tree has lost nodes")
        node = np.flatnonzero(tree.children_left != -1)
        children, feature = np.stack([tree.children_left, tree.children_right])[:, node], tree.feature[node]
        ordered = (children > node) & (children < tree.node_count)
        if not (ordered.all() and ((feature >= 0) & (feature < value.n_features_in_)).all()):
            raise ValueError("a decision tree points outside itself")
    members = getattr(value, "__dict__", value) if not isinstance(value, type) else ()
    if isinstance(members, np.ndarray):
        members = list(members.flat) if members.dtype == object else ()
    if isinstance(members, dict | list | tuple):
        for member in members.values() if isinstance(members, dict) else members:
            _check_trees(member, seen)
