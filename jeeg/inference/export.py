"""A network with its scaling and its seeds as one StableHLO function, which runs without jeeg."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.extend.mlir
import jax.numpy as jnp
import numpy as np
from jax.extend.mlir.dialects import stablehlo

from jeeg import __version__, files, ops
from jeeg.data.dataset import PREPROCESSING
from jeeg.errors import ConfigError, JeegError, require
from jeeg.learners.network import NetworkDecoder, network_probabilities

FORMAT_VERSION = 1
_FORMAT = "jeeg export"
_OF_OLDEST_JAX = "1.17.0"  # the StableHLO of JAX 0.10.2
PLATFORMS = ("cpu", "cuda", "rocm", "tpu")


def write_export(decoders: Sequence[NetworkDecoder], about: Mapping[str, Any], path: Path) -> Path:
    """Write the decoders' mean as a function to `path`, and its description, with `about`, beside it."""
    if path.is_dir():
        raise ConfigError(f"{path} is a folder. Name a file, such as {path / 'model.stablehlo'}.")
    beside = path.with_name(f"{path.name}.json")
    # An earlier export may be replaced, and nothing else.
    if not (beside.is_file() and _FORMAT.encode() in beside.read_bytes()[:200]):
        for taken in (each for each in (path, beside) if each.exists() and each.stat().st_size):
            raise ConfigError(f"{taken} exists, and is not from an earlier export. Choose another name.")
    require("flatbuffers", "export")
    serialised = _most_compatible(exported(decoders)).serialize()
    files.write_json(beside, _description(decoders[0], about))
    with files.replacing(path) as temporary:
        temporary.write_bytes(serialised)
    return path


def exported(decoders: Sequence[NetworkDecoder]) -> jax.export.Exported:
    """Return the map from unscaled (trial, channel, sample) signals to probabilities, for any batch size."""
    network, name = decoders[0].network, decoders[0].learner.config.model
    stacked = jax.tree.map(
        lambda *leaves: np.stack(leaves), *((d.scaling, d.variables, d.unit) for d in decoders)
    )

    def one(x: jax.Array, member: Any) -> jax.Array:
        scaling, variables, unit = member
        outputs = network_probabilities(network, variables, scaling.apply(x))
        return outputs if unit is None else unit[0] + unit[1] * outputs

    def probabilities(x: jax.Array) -> jax.Array:
        return jax.lax.map(functools.partial(one, x), stacked).mean(0)

    shape = jax.export.symbolic_shape(f"trials, {network.channels}, {network.samples}")
    # Plain convolutions are what other runtimes know. Accelerators would otherwise round products to 16 bits.
    with ops.native_forms(), jax.default_matmul_precision("float32"):
        try:
            export = jax.export.export(jax.jit(probabilities), platforms=PLATFORMS)
            return export(jax.ShapeDtypeStruct(shape, jnp.float32))
        except (jax.errors.InconclusiveDimensionOperation, TypeError) as error:
            raise JeegError(
                f"'{name}' cannot be exported, as its code needs to know the number of trials: "
                f"{str(error).splitlines()[0]}"
            ) from error


def _most_compatible(function: jax.export.Exported) -> jax.export.Exported:
    """JAX writes a StableHLO of four weeks ago. Write the oldest that can express the function instead."""
    recent = stablehlo.get_version_from_compatibility_requirement(
        stablehlo.StablehloCompatibilityRequirement.WEEK_12
    )
    for version in (stablehlo.get_minimum_version(), _OF_OLDEST_JAX, recent):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            module = jax.extend.mlir.serialize_portable_artifact(function.mlir_module(), version, True)
            return dataclasses.replace(function, mlir_module_serialized=module)
    return function


def _description(decoder: NetworkDecoder, about: Mapping[str, Any]) -> dict[str, Any]:
    config, shape = decoder.learner.config, decoder.shape
    data = config.to_dict()["data"]
    return {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "model": config.model,
        **about,
        "input": {
            "axes": ["trial", "channel", "sample"],
            "dtype": "float32",
            "ch_names": list(shape.ch_names),
            "n_samples": shape.n_samples,
            "sfreq": shape.sfreq,
            "tmin": shape.tmin,
            "preprocessing": {key: data[key] for key in PREPROCESSING},
        },
        "output": {"axes": ["trial", "target"], "target": shape.classes[0]}
        if shape.has_target
        else {"axes": ["trial", "class"], "classes": list(shape.classes)},
        "versions": {"jeeg": __version__, "jax": jax.__version__},
    }
