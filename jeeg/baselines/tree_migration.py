"""Open decision trees that were stored before scikit-learn 1.10, which added categorical splits to them."""

import io
import json
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.tree._tree import NODE_DTYPE

_SCHEMA = "schema.json"  # the file in a skops archive that describes the stored objects
_N_OLD_ARGUMENTS = 3  # of Tree(n_features, n_classes, n_outputs), which now takes n_categories too
_NOT_CATEGORICAL = -1
_LEAF, _NUMERIC_SPLIT = -1, 0  # values of a node's `split_kind`
# Trees and forests have these since 1.10. All are None if no feature is categorical.
_NEW_ATTRIBUTES = (
    "categorical_features",
    "is_categorical_",
    "_categorical_encoder",
    "_categorical_counts",
    "_preprocessor",
)
_TREES_HAVE_CATEGORIES = "split_kind" in NODE_DTYPE.names


def upgrade_archive(data: bytes) -> bytes:
    """Return a skops file whose trees have the layout of the installed scikit-learn."""
    if not _TREES_HAVE_CATEGORIES:
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        schema = json.loads(archive.read(_SCHEMA))
        old_trees = list(_old_trees(schema))
        if not old_trees:
            return data
        contents = {name: archive.read(name) for name in archive.namelist()}

    for number, tree in enumerate(old_trees):
        nodes_file = tree["content"]["content"]["nodes"]["file"]
        contents[nodes_file] = _npy_bytes(_upgraded_nodes(np.load(io.BytesIO(contents[nodes_file]))))

        arguments = tree["__reduce__"]["args"]["content"]
        n_features, n_classes, _ = arguments
        file = f"n_categories_{number}.npy"
        contents[file] = _npy_bytes(np.full(json.loads(n_features["content"]), _NOT_CATEGORICAL, np.intp))
        # It is described like the array before it. skops tells objects apart by id, and none is negative.
        arguments.append(n_classes | {"file": file, "__id__": -1 - number})
    contents[_SCHEMA] = json.dumps(schema).encode()

    upgraded = io.BytesIO()
    with zipfile.ZipFile(upgraded, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    return upgraded.getvalue()


def add_new_attributes(estimator: Any) -> None:
    """Give a tree or a forest that an earlier scikit-learn has fitted the attributes that it lacks."""
    is_tree_or_forest = type(estimator).__module__.startswith(("sklearn.tree.", "sklearn.ensemble._forest"))
    if _TREES_HAVE_CATEGORIES and is_tree_or_forest:
        for name in _NEW_ATTRIBUTES:
            vars(estimator).setdefault(name, None)


def _old_trees(state: Any) -> Iterator[dict[str, Any]]:
    """Yield the schema's descriptions of trees in the old layout."""
    if isinstance(state, list):
        for item in state:
            yield from _old_trees(item)
    elif isinstance(state, dict):
        if state.get("__loader__") != "TreeNode":
            yield from _old_trees(list(state.values()))
        elif len(state["__reduce__"]["args"]["content"]) == _N_OLD_ARGUMENTS:
            yield state


def _upgraded_nodes(nodes: np.ndarray) -> np.ndarray:
    """Copy the nodes' fields, and mark each node as a leaf or as a split at a numeric threshold."""
    upgraded = np.zeros(len(nodes), NODE_DTYPE)
    for name in nodes.dtype.names or ():
        upgraded[name] = nodes[name]
    upgraded["split_kind"] = np.where(nodes["left_child"] < 0, _LEAF, _NUMERIC_SPLIT)
    return upgraded


def _npy_bytes(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()
