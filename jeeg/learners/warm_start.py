"""Copy a trained network's variables into one that is to be fine-tuned."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from jeeg.training.flat_network import HEAD, Network


@dataclasses.dataclass(frozen=True)
class Source:
    """A trained network.

    Attributes:
        variables: Its variables, as nested dicts.
        classes: The names of its outputs.
        subjects: The names that its subject indices refer to.
        with_one_more_subject: Builds it for one more subject, which shows the axes that run over subjects.
    """

    variables: Any
    classes: tuple[str, ...]
    subjects: tuple[str, ...]
    with_one_more_subject: Callable[[], Network]


def copy_variables(
    source: Source,
    classes: tuple[str, ...],
    subjects: tuple[str, ...],
    log: Callable[[str], None],
    fresh: Any,
) -> Any:
    """Return the variables of `source`, and `fresh` ones wherever the shapes differ.

    `classes` and `subjects` are those of the network that is fine-tuned.
    """
    stored, initial = flatten_dict(source.variables), flatten_dict(fresh)
    if source.subjects and source.subjects != subjects:
        stored = _for_other_subjects(stored, source, subjects)
    copied = {
        path: array
        for path, array in stored.items()
        if path in initial and initial[path].shape == array.shape
    }
    # A path is (collection, *layer, variable).
    new_paths = [path for path in initial if path not in copied and HEAD not in path]
    new_layers = sorted({"/".join(path[1:-1]) or path[-1] for path in new_paths})
    if new_layers:
        log(f"Fine-tuning: these layers start afresh: {', '.join(new_layers)}.")
    elif source.classes != classes:
        log(f"The outputs for {list(source.classes)} are retrained for {list(classes)}.")
    return unflatten_dict(initial | copied)


def _for_other_subjects(stored: dict[Any, Any], source: Source, subjects: tuple[str, ...]) -> dict[Any, Any]:
    """Along each axis of subjects, keep a known subject's values, and give a new one the mean of all."""
    params, stats = source.with_one_more_subject().abstract_weights
    larger = flatten_dict({"params": params, **stats})
    n_known = len(source.subjects)
    rows = [source.subjects.index(name) if name in source.subjects else n_known for name in subjects]
    result = {}
    for path, array in stored.items():
        for axis, size in enumerate(array.shape):
            if path in larger and (size, larger[path].shape[axis]) == (n_known, n_known + 1):
                with_mean = np.concatenate([array, array.mean(axis, keepdims=True)], axis)
                array = with_mean.take(rows, axis).astype(array.dtype)
        result[path] = array
    return result
