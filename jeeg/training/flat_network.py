"""A Flax module bound to a shape of trials, with its variables as flat vectors.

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


class Weights(NamedTuple):
    """The trained parameters, and all other variables, such as a batch norm's running statistics."""

    params: Any
    stats: Any


@dataclasses.dataclass(frozen=True)
class Network:
    """A module for (channel, sample) trials that are first shortened by the factor `downsample`."""

    module: nn.Module
    channels: int
    samples: int
    n_classes: int
    downsample: int = 1

    @functools.cached_property
    def _shapes(self) -> Weights:
        variables = abstract_variables(self.module, self.channels, self.samples // self.downsample)
        return _separate(variables)

    def check(self) -> None:
        """Refuse trials that the module cannot take, before anything is compiled."""
        if not self.sizes.params:
            raise ConfigError(f"{type(self.module).__name__} has no parameters to train.")

    @property
    def sizes(self) -> Weights:
        """The lengths of the two vectors."""
        return Weights(*(sum(leaf.size for leaf in jax.tree.leaves(part)) for part in self._shapes))

    @property
    def parameter_shapes(self) -> Any:
        """The shape of each parameter, by name."""
        return jax.tree.map(np.shape, self._shapes.params)

    def pack(self, variables: Any) -> Weights:
        """Flatten Flax variables."""
        return Weights(*map(_flatten, _separate(variables)))

    def unpack(self, weights: Weights) -> dict[str, Any]:
        """Give the vectors their names and shapes back."""
        params, stats = map(_unflatten, weights, self._shapes)
        return {"params": params, **stats}

    def init(self, key: Array) -> Weights:
        """Draw fresh weights."""
        x = jnp.zeros((2, self.channels, self.samples // self.downsample), jnp.float32)
        return self.pack(self.module.init(key, x, train=False))

    def logits(self, variables: Any, x: Array) -> Array:
        """Map scaled (trial, channel, sample) signals to (trial, class) logits."""
        return self._checked(self.module.apply(variables, downsample(x, self.downsample), train=False), x)

    def training_logits(self, weights: Weights, x: Array, key: Array) -> tuple[Array, Array]:
        """Return the logits of a batch that is already shortened, and the new statistics."""
        logits, changed = self.module.apply(
            self.unpack(weights), x, train=True, rngs={"dropout": key}, mutable=list(self._shapes.stats)
        )
        return self._checked(logits, x), _flatten(changed)

    def _checked(self, logits: Any, x: Array) -> Array:
        if (shape := getattr(logits, "shape", None)) != (x.shape[0], self.n_classes):
            raise ConfigError(
                f"{type(self.module).__name__} must return (trial, class) logits, here "
                f"{(x.shape[0], self.n_classes)}, not {shape or type(logits).__name__}."
            )
        return logits


def _separate(variables: Any) -> Weights:
    stats = {name: tree for name, tree in variables.items() if name not in ("params", "intermediates")}
    return Weights(variables.get("params", {}), stats)


def _flatten(tree: Any) -> Any:
    leaves = jax.tree.leaves(tree)
    xp: Any = np if all(isinstance(leaf, np.ndarray) for leaf in leaves) else jnp
    return xp.concatenate([np.zeros(0, np.float32), *(leaf.astype(np.float32).ravel() for leaf in leaves)])


def _unflatten(vector: Any, shapes: Any) -> Any:
    leaves, structure = jax.tree.flatten(shapes)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves], dtype=int)
    # The gradient of a split is one concatenation; that of many slices would be as many padded copies.
    parts = (np if isinstance(vector, np.ndarray) else jnp).split(vector, ends[:-1]) if leaves else []
    return jax.tree.unflatten(
        structure, [p.reshape(s.shape).astype(s.dtype) for p, s in zip(parts, leaves, strict=True)]
    )
