"""`train.freeze`: keep the parameters that path prefixes name as they are."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, path_aware_map

from jeeg.errors import ConfigError
from jeeg.trials import listed


def frozen_paths(params: Any, prefixes: Sequence[str]) -> tuple[str, ...]:
    """Return the paths, such as "encoder/Conv_0/kernel", of the parameters that begin with any prefix.

    A prefix that is a whole name matches only that: `Dense_1` does not match `Dense_10`, but `Dense` matches
    both. A dot may stand for a slash, as in an NNX module's attributes.

    Raises:
        ConfigError: If a prefix matches nothing, or nothing is left to train.
    """
    paths = list(flatten_dict(params, sep="/"))
    frozen: set[str] = set()
    for given in prefixes:
        prefix = given.replace(".", "/").strip("/").removeprefix("params/")
        matches = [path for path in paths if f"{path}/".startswith(f"{prefix}/")]
        matches = matches or [path for path in paths if path.startswith(prefix)]
        if not matches or not prefix:
            layers = {path.rpartition("/")[0] or path for path in paths}
            raise ConfigError(
                f"train.freeze has '{given}', which begins no path. The layers: {listed(layers)}."
            )
        frozen.update(matches)
    if len(frozen) == len(paths):
        raise ConfigError(f"train.freeze is {', '.join(prefixes)}, which leaves no parameter to train.")
    return tuple(sorted(frozen))


def stop_frozen_gradients(params: Any, frozen: Sequence[str]) -> Any:
    """Give frozen parameters no gradient. They then count in no norm, and XLA skips their backward pass."""

    def stop_if_frozen(path: tuple[Any, ...], array: Any) -> Any:
        return jax.lax.stop_gradient(array) if "/".join(path) in frozen else array

    return path_aware_map(stop_if_frozen, params) if frozen else params


def frozen_mask(params: Any, frozen: Sequence[str]) -> Any:
    """Return a tree like `params` of boolean arrays, which are true for the frozen parameters."""

    def mask(path: tuple[Any, ...], array: Any) -> Any:
        return jnp.full(array.shape, "/".join(path) in frozen)

    return path_aware_map(mask, params)
