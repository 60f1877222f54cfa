"""Save and load fitted scikit-learn estimators with skops. Unlike a pickle, such a file cannot run code."""

import contextlib
import importlib
import sys
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from jeeg import files
from jeeg.baselines import tree_migration
from jeeg.errors import JeegError, WorkdirError, is_system_error

FORMAT_VERSION = 1

# Loading a file may import modules of these packages. Estimators from any other must be imported already.
_IMPORTABLE_PACKAGES = ("sklearn.", "pyriemann.", "mne.decoding.", "jeeg.baselines.")
# Trusted types that are no estimators themselves, but that estimators hold.
_TRUSTED_TYPES = frozenset(
    {
        "numpy.dtype",
        "sklearn.calibration._CalibratedClassifier",
        "sklearn.model_selection._split.KFold",
        "sklearn.model_selection._split.StratifiedKFold",
        "sklearn.tree._tree.Tree",
    }
)
_NO_CHILD = -1  # marks a leaf in scikit-learn's trees


def save(estimator: Any, path: Path) -> None:
    """Write a fitted estimator to a file, atomically.

    Raises:
        JeegError: If the estimator holds something that `load` would refuse, such as a function.
    """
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
    with files.atomic_write(Path(path)) as temporary:
        temporary.write_bytes(data)


def load(path: Path) -> Any:
    """Return the estimator that `save` wrote.

    Raises:
        WorkdirError: If the file is missing, damaged or of a newer format, or holds an untrusted type.
    """
    import skops.io

    try:
        data = tree_migration.upgrade_archive(Path(path).read_bytes())
        type_names = skops.io.get_untrusted_types(data=data)
        refused = [name for name in type_names if not _is_trusted(name)]
        if refused:
            raise WorkdirError(
                f"{path} holds {', '.join(refused)}, which jeeg does not trust. "
                "If that is your own estimator, import its module first."
            )
        stored = skops.io.loads(data, trusted=type_names)
        if stored["format_version"] > FORMAT_VERSION:
            raise WorkdirError(f"{path} was written by a newer jeeg. Upgrade jeeg to read it.")
        _prepare_trees(stored["estimator"], visited=set())
    except JeegError:
        raise
    except (OSError, zipfile.BadZipFile, LookupError, TypeError, ValueError, AttributeError) as error:
        if is_system_error(error):
            raise
        raise WorkdirError(
            f"{path} is missing or damaged, or needs the scikit-learn that config.json names ({error}). "
            "Train the model again."
        ) from error
    return stored["estimator"]


def _is_trusted(type_name: str) -> bool:
    """Whether a full name, such as `sklearn.svm.SVC`, is that of an estimator class or a trusted type."""
    module_name, _, attribute = type_name.rpartition(".")
    if type_name.startswith(_IMPORTABLE_PACKAGES):
        with contextlib.suppress(ImportError):
            importlib.import_module(module_name)
    if type_name in _TRUSTED_TYPES:
        return True
    cls = getattr(sys.modules.get(module_name), attribute, None)
    return isinstance(cls, type) and issubclass(cls, BaseEstimator)


def _prepare_trees(value: Any, visited: set[int]) -> None:
    """Upgrade and check every decision tree that `value` holds, at any depth."""
    if id(value) in visited:
        return
    visited.add(id(value))
    if isinstance(value, BaseEstimator):
        tree_migration.add_new_attributes(value)
        if getattr(value, "tree_", None) is not None:
            _check_tree(value)
    for child in _children(value):
        _prepare_trees(child, visited)


def _check_tree(estimator: BaseEstimator) -> None:
    """Raise `ValueError` for a damaged tree. scikit-learn follows its indices unchecked, and would crash."""
    tree = estimator.tree_
    if not 0 < tree.node_count <= tree.capacity:
        raise ValueError("a decision tree has lost nodes")
    split_nodes = np.flatnonzero(tree.children_left != _NO_CHILD)
    children = np.stack([tree.children_left, tree.children_right])[:, split_nodes]
    features = tree.feature[split_nodes]
    # Children come after their parent, which also rules out cycles.
    children_are_valid = ((children > split_nodes) & (children < tree.node_count)).all()
    features_are_valid = ((features >= 0) & (features < estimator.n_features_in_)).all()
    if not (children_are_valid and features_are_valid):
        raise ValueError("a decision tree points outside itself")


def _children(value: Any) -> Iterable[Any]:
    """Return an object's attributes, or a container's items."""
    if isinstance(value, type):
        return ()
    if hasattr(value, "__dict__"):
        return vars(value).values()
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.flat
    return ()
