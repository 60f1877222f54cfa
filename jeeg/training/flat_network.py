"""A Flax module bound to a shape of trials, with its variables as two flat vectors.

One vector in place of a hundred arrays makes the optimiser a single fused loop, quick to compile and to run.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg.errors import ConfigError
from jeeg.models.shapes import abstract_variables
from jeeg.ops.augment import downsample
from jeeg.targets import Target, from_output_names


class Weights(NamedTuple):
    """A network's variables, usually as two float32 vectors.

    Attributes:
        params: The trained parameters.
        stats: All other variables, such as a batch norm's running statistics.
    """

    params: Any
    stats: Any


@dataclasses.dataclass(frozen=True)
class Network:
    """A Flax module, and the shape of the trials that it takes.

    Attributes:
        module: Maps (trial, channel, sample) signals to (trial, output) logits.
        channels: Channels in a trial.
        samples: Samples in a trial, before it is downsampled.
        n_classes: The number of outputs: one for each class, or 1 for regression.
        downsample: The factor by which trials are shortened before the module sees them.
    """

    module: nn.Module
    channels: int
    samples: int
    n_classes: int
    downsample: int = 1

    @property
    def target_type(self) -> Target:
        """`Classification` or `Regression`: it gives the loss, the label encoding and the activation.

        Its outputs are numbered and not named, so that datasets whose classes differ only in name share a
        compiled program.
        """
        return from_output_names([str(output) for output in range(self.n_classes)])

    @functools.cached_property
    def _abstract_weights(self) -> Weights:
        """The two trees of variables, with a shape and a dtype in place of each array."""
        variables = abstract_variables(self.module, self.channels, self.samples // self.downsample)
        return _split_collections(variables)

    def check(self) -> None:
        """Raise an error if the module cannot be trained on such trials. Nothing is compiled."""
        if not self.sizes.params:
            raise ConfigError(f"{type(self.module).__name__} has no parameters to train.")

    @property
    def sizes(self) -> Weights:
        """The lengths of the two vectors."""
        params, stats = self._abstract_weights
        return Weights(_count_values(params), _count_values(stats))

    @property
    def parameter_shapes(self) -> Any:
        """The shape of each parameter, in nested dicts."""
        return jax.tree.map(np.shape, self._abstract_weights.params)

    def pack(self, variables: Any) -> Weights:
        """Flatten Flax variables into two vectors."""
        params, stats = _split_collections(variables)
        return Weights(_flatten(params), _flatten(stats))

    def unpack(self, weights: Weights) -> dict[str, Any]:
        """Turn the two vectors back into Flax variables."""
        params = _unflatten(weights.params, self._abstract_weights.params)
        stats = _unflatten(weights.stats, self._abstract_weights.stats)
        return {"params": params, **stats}

    def init(self, key: Array) -> Weights:
        """Draw initial weights."""
        x = jnp.zeros((2, self.channels, self.samples // self.downsample), jnp.float32)
        return self.pack(self.module.init(key, x, train=False))

    def logits(self, variables: Any, x: Array) -> Array:
        """Map scaled (trial, channel, sample) signals to (trial, output) logits, in evaluation mode."""
        logits = self.module.apply(variables, downsample(x, self.downsample), train=False)
        return self._check_logits(logits, x)

    def training_logits(self, weights: Weights, x: Array, key: Array) -> tuple[Array, Array]:
        """Apply the module in training mode to signals that are already downsampled.

        Returns:
            The (trial, output) logits, and the updated `stats` vector.
        """
        mutable = list(self._abstract_weights.stats)
        logits, stats = self.module.apply(
            self.unpack(weights), x, train=True, rngs={"dropout": key}, mutable=mutable
        )
        return self._check_logits(logits, x), _flatten(stats)

    def _check_logits(self, logits: Any, x: Array) -> Array:
        expected = (x.shape[0], self.n_classes)
        shape = getattr(logits, "shape", None)  # a user's module may return anything
        if shape != expected:
            raise ConfigError(
                f"{type(self.module).__name__} must return (trial, class) logits, here "
                f"{expected}, not {shape or type(logits).__name__}."
            )
        return logits


def _split_collections(variables: Any) -> Weights:
    stats = {name: tree for name, tree in variables.items() if name not in ("params", "intermediates")}
    return Weights(variables.get("params", {}), stats)


def _count_values(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _flatten(tree: Any) -> Any:
    """Concatenate a tree's arrays. NumPy arrays stay on the host."""
    leaves = jax.tree.leaves(tree)
    xp: Any = np if all(isinstance(leaf, np.ndarray) for leaf in leaves) else jnp
    empty = np.zeros(0, np.float32)  # for a tree without arrays
    return xp.concatenate([empty, *(leaf.astype(np.float32).ravel() for leaf in leaves)])


def _unflatten(vector: Any, abstract_tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(abstract_tree)
    xp: Any = np if isinstance(vector, np.ndarray) else jnp
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves], dtype=int)
    # The gradient of a split is one concatenation; that of many slices would be as many padded copies.
    parts = xp.split(vector, ends[:-1]) if leaves else []
    arrays = [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, arrays)
