"""A Flax module bound to a shape of trials, with its variables as two flat vectors.

One vector in place of a hundred arrays makes the optimiser a single fused loop, quick to compile and to run.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jeeg import user_code
from jeeg.errors import ConfigError
from jeeg.models.shapes import trace_variables
from jeeg.ops.augment import downsample
from jeeg.ops.rewrite import rewritten
from jeeg.targets import Target, from_output_count
from jeeg.training import adapters
from jeeg.training.adapters import Adapter, Applied
from jeeg.training.embedding import embedding
from jeeg.training.hooks import describe_value
from jeeg.training.subjects import UNSEEN, stand_ins

# The key among the parameters of a `Network.head`.
HEAD = "pretraining_head"
# An unusual number, so that no other axis is taken for that of the trials.
EMBEDDING_BATCH_SIZE = 29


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

    A `subject` argument is (trial,) indices into the run's training subjects, or `UNSEEN`. None stands for
    unseen subjects throughout.

    Attributes:
        module: A Linen module or an `NnxAdapter`. It maps (trial, channel, sample) signals to (trial, output)
            logits, or to a dict that has them as "logits".
        channels: Channels in a trial.
        samples: Samples in a trial, before it is downsampled.
        n_classes: The number of outputs: one for each class, or 1 for regression.
        downsample: The factor by which trials are shortened before the module sees them.
        n_subjects: The number of the run's training subjects, or 1 if the module has no use for it. With 0,
            as for a model of a release, the module is called without `subject`.
        code: The fingerprint of a user's module. So once its code changes, this equals no earlier network,
            and no program that was compiled for an earlier one is used.
        head: For pre-training, a Linen module that takes the embedding. Its parameters are under `HEAD`.
    """

    module: Any
    channels: int
    samples: int
    n_classes: int
    downsample: int = 1
    n_subjects: int = 1
    code: str = ""
    head: Any = None

    @property
    def target_type(self) -> Target:
        """`Classification` or `Regression`: it gives the loss, the label encoding and the activation.

        Its outputs are numbered and not named, so that datasets whose classes differ only in name share a
        compiled program.
        """
        return from_output_count(self.n_classes)

    @property
    def name(self) -> str:
        """The name of the module's class."""
        return self._adapter.module_class.__name__

    @property
    def is_built_in(self) -> bool:
        """Whether the module is one of jeeg's own."""
        return adapters.is_built_in(self._adapter.module_class)

    @property
    def takes_subject(self) -> bool:
        """Whether the module's `__call__` is given the argument `subject`."""
        return self.n_subjects > 0 and "subject" in adapters.call_arguments(self._adapter.module_class)

    @functools.cached_property
    def compiled_functions(self) -> dict[Any, Any]:
        """A place for the functions that have been compiled for this very instance."""
        return {}

    @functools.cached_property
    def _adapter(self) -> Adapter:
        return adapters.adapter_of(self.module)

    @functools.cached_property
    def abstract_weights(self) -> Weights:
        """The two trees of variables, with a shape and a dtype in place of each array."""
        variables = trace_variables(self._init_variables, self.channels, self.samples // self.downsample)
        return _split_collections(variables)

    def check(self) -> None:
        """Raise an error if the module cannot be trained on such trials. Nothing is compiled."""
        if not self.sizes.params:
            raise ConfigError(f"{self.name} has no parameters to train.")

    @property
    def sizes(self) -> Weights:
        """The lengths of the two vectors."""
        params, stats = self.abstract_weights
        return Weights(_count_values(params), _count_values(stats))

    @property
    def parameter_shapes(self) -> Any:
        """The shape of each parameter, in nested dicts."""
        return jax.tree.map(np.shape, self.abstract_weights.params)

    def pack(self, variables: Any) -> Weights:
        """Flatten Flax variables into two vectors."""
        params, stats = _split_collections(variables)
        return Weights(flatten(params), flatten(stats))

    def unpack(self, weights: Weights) -> dict[str, Any]:
        """Turn the two vectors back into Flax variables."""
        return {
            "params": self.unpack_params(weights.params),
            **_unflatten(weights.stats, self.abstract_weights.stats),
        }

    def unpack_params(self, vector: Any) -> Any:
        """Turn a vector like that of the parameters into nested dicts."""
        return _unflatten(vector, self.abstract_weights.params)

    def init(self, key: Array) -> Weights:
        """Draw initial weights."""
        x = jnp.zeros((2, self.channels, self.samples // self.downsample), jnp.float32)
        return self.pack(self._init_variables(key, x))

    def logits(self, variables: Any, x: Array, subject: Array | None = None) -> Array:
        """Map scaled (trial, channel, sample) signals to (trial, output) logits, in evaluation mode."""
        x = downsample(x, self.downsample)
        return self._mean_over_stand_ins(
            lambda who: logits_of(self.apply(variables, x, who).outputs), x, subject
        )

    def embeddings(self, variables: Any, x: Array, subject: Array | None = None) -> Array:
        """Map scaled signals to the (trial, feature) input of the last layer, in evaluation mode."""
        x = downsample(x, self.downsample)
        return self._mean_over_stand_ins(lambda who: self.embed(variables, x, who), x, subject)

    def apply(
        self, variables: Any, x: Array, subject: Array | None = None, key: Array | None = None
    ) -> Applied:
        """Apply the module to signals that are already downsampled: in training mode if there is a `key`.

        Trials of unseen subjects count as those of the training subjects, in turn.
        """
        return self._made_fast(self.apply_as_written)(variables, x, subject, key)

    def embed(
        self, variables: Any, x: Array, subject: Array | None = None, key: Array | None = None
    ) -> Array:
        """Do what `apply` does, but return the (trial, feature) input of the last layer."""

        def embed_as_written(variables: Any, x: Array, subject: Array | None, key: Array | None) -> Array:
            def outputs_of(params: Any, x: Array) -> Any:
                return self.apply_as_written({**variables, "params": params}, x, subject, key).outputs

            return embedding(outputs_of, variables["params"], x)

        return self._made_fast(embed_as_written)(variables, x, subject, key)

    def apply_as_written(self, variables: Any, x: Array, subject: Array | None, key: Array | None) -> Applied:
        """Do what `apply` does, without replacing any slow operation of a user's module."""
        with self._explain_errors():
            applied = self._adapter.apply(variables, x, self._subject_argument(x, subject), key)
        self._check_outputs(applied.outputs, x)
        for collection, tree in applied.stats.items():
            if _paths(tree) != _paths(variables.get(collection)):
                raise adapters.unknown_collection_error(collection)
        # Anything that is no array, such as a sown text, could not pass through a JAX transformation.
        intermediates = {
            name: value for name, value in applied.intermediates.items() if hasattr(value, "dtype")
        }
        return applied._replace(intermediates=intermediates)

    def training_logits(self, weights: Weights, x: Array, key: Array) -> tuple[Array, Array]:
        """Apply the module in training mode, and return the logits and the updated `stats` vector."""
        applied = self.apply(self.unpack(weights), x, key=key)
        return logits_of(applied.outputs), flatten(applied.stats)

    def _subject_argument(self, x: Array, subject: Array | None) -> Array | None:
        if not self.takes_subject:
            return None
        in_turn = jnp.arange(x.shape[0], dtype=jnp.int32) % self.n_subjects
        return in_turn if subject is None else jnp.where(subject == UNSEEN, in_turn, subject)

    def _made_fast(self, function: Any) -> Any:
        return function if self.is_built_in else rewritten(function)

    def _explain_errors(self) -> contextlib.AbstractContextManager[None]:
        if self.is_built_in:
            return contextlib.nullcontext()
        return user_code.explain_errors(self.name, self._adapter.form)

    def _init_variables(self, key: Array, x: Array) -> dict[str, Any]:
        with self._explain_errors():
            variables = self._adapter.init(key, x, self._subject_argument(x, None))
        if self.head is None:
            return variables
        many_trials = jnp.zeros((EMBEDDING_BATCH_SIZE, *x.shape[1:]), x.dtype)
        features = jax.eval_shape(self.embed, variables, many_trials)
        head = self.head.init(jax.random.fold_in(key, 1), jnp.zeros(features.shape))["params"]
        return {**variables, "params": {**variables["params"], HEAD: head}}

    def _mean_over_stand_ins(self, function: Any, x: Array, subject: Array | None) -> Array:
        """Return `function(subject)`. Unseen subjects get its mean over the `stand_ins`."""
        if not self.takes_subject:
            return function(None)
        known = jnp.full(x.shape[0], UNSEEN) if subject is None else subject
        is_unseen = known == UNSEEN
        candidates = jnp.asarray(stand_ins(self.n_subjects))
        count = jnp.where(is_unseen.any(), len(candidates), 1)

        def add(number: Array, total: Array) -> Array:
            # A known subject's row is computed once, so that it does not depend on the other trials.
            row_weights = jnp.where(is_unseen, 1 / len(candidates), number == 0)
            return total + row_weights[:, None] * function(jnp.where(is_unseen, candidates[number], known))

        shape = jax.eval_shape(function, known).shape
        return lax.fori_loop(0, count, add, jnp.zeros(shape, jnp.float32))

    def _check_outputs(self, outputs: Any, x: Array) -> None:
        expected = (x.shape[0], self.n_classes)
        logits = outputs.get("logits", outputs) if isinstance(outputs, Mapping) else outputs
        if getattr(logits, "shape", None) != expected or not jnp.issubdtype(logits.dtype, jnp.floating):
            raise ConfigError(
                f"{self.name} must return (trial, class) logits, here {expected}, or a dict that has them as "
                f"'logits'. It gives {describe_value(logits)}."
            )
        for leaf in jax.tree.leaves(outputs):
            if not hasattr(leaf, "dtype") and not isinstance(leaf, int | float):
                raise ConfigError(
                    f"{self.name} may return only arrays, and gives {describe_value(leaf)} too."
                )


def logits_of(outputs: Any) -> Array:
    """Return the logits among a network's outputs."""
    return outputs["logits"] if isinstance(outputs, Mapping) else outputs


def _split_collections(variables: Any) -> Weights:
    stats = {name: tree for name, tree in variables.items() if name not in ("params", "losses")}
    return Weights(variables.get("params", {}), stats)


def _paths(tree: Any) -> list[Any]:
    return [path for path, _ in jax.tree.leaves_with_path(tree)]


def _count_values(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def flatten(tree: Any) -> Any:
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
