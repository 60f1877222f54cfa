"""Export trained networks as one StableHLO function, which runs without jeeg or Flax.

The function scales its input and averages over the networks. Filtering and resampling are not part of it: a
JSON file beside it lists the preprocessing that its input needs.
"""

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
from jeeg.inference.target_formats import target_format
from jeeg.learners.network import NetworkDecoder, network_probabilities

FORMAT_VERSION = 1
PLATFORMS = ("cpu", "cuda", "rocm", "tpu")

# An earlier export is recognised by this name in the first bytes of its JSON file.
_FORMAT_NAME = "jeeg export"
_HEADER_BYTES = 200
_STABLEHLO_OF_OLDEST_JAX = "1.17.0"  # the StableHLO version of JAX 0.10.2


def write_export(decoders: Sequence[NetworkDecoder], metadata: Mapping[str, Any], path: Path) -> Path:
    """Write the decoders' mean to `path`, and its description, with `metadata`, to `PATH.json`."""
    if path.is_dir():
        raise ConfigError(f"{path} is a folder. Name a file, such as {path / 'model.stablehlo'}.")
    json_path = path.with_name(f"{path.name}.json")
    _check_may_overwrite(path, json_path)
    require("flatbuffers", "export")
    serialised = _with_oldest_stablehlo(export_function(decoders)).serialize()
    files.write_json(json_path, _describe(decoders[0], metadata))
    with files.atomic_write(path) as temporary:
        temporary.write_bytes(serialised)
    return path


def _check_may_overwrite(path: Path, json_path: Path) -> None:
    """An earlier export or an empty file may be replaced, and nothing else."""
    if json_path.is_file() and _FORMAT_NAME.encode() in json_path.read_bytes()[:_HEADER_BYTES]:
        return
    for file in (path, json_path):
        if file.exists() and file.stat().st_size:
            raise ConfigError(f"{file} exists, and is not from an earlier export. Choose another name.")


def export_function(decoders: Sequence[NetworkDecoder]) -> jax.export.Exported:
    """Export the map from unscaled (trial, channel, sample) signals to the mean (trial, output) values.

    The decoders must share one architecture. The function takes any number of trials.
    """
    network = decoders[0].network
    model_name = decoders[0].learner.config.model
    if network.takes_subject:
        raise ConfigError(f"'{model_name}' takes each trial's subject, and an export has only the signals.")
    if len({decoder.network.n_subjects for decoder in decoders}) > 1:
        raise ConfigError(f"The folds of '{model_name}' differ in n_subjects. Export one, with --fold.")
    parameters = [(decoder.scaling, decoder.variables, decoder.unit) for decoder in decoders]
    stacked_parameters = jax.tree.map(lambda *leaves: np.stack(leaves), *parameters)

    def predict_one(x: jax.Array, member_parameters: Any) -> jax.Array:
        scaling, variables, target_scaling = member_parameters
        outputs = network_probabilities(network, variables, scaling.apply(x))
        if target_scaling is None:
            return outputs
        mean, std = target_scaling[0], target_scaling[1]  # a regressor predicts a standardised number
        return mean + std * outputs

    def probabilities(x: jax.Array) -> jax.Array:  # the exported function takes this name
        return jax.lax.map(functools.partial(predict_one, x), stacked_parameters).mean(axis=0)

    input_shape = jax.export.symbolic_shape(f"trials, {network.channels}, {network.samples}")
    # Other runtimes know only XLA's plain convolutions. Accelerators would round products to 16 bits.
    with ops.force_xla_ops(), jax.default_matmul_precision("float32"):
        try:
            export = jax.export.export(jax.jit(probabilities), platforms=PLATFORMS)
            return export(jax.ShapeDtypeStruct(input_shape, jnp.float32))
        # An error inside a user's module arrives as a `ConfigError`.
        except (jax.errors.InconclusiveDimensionOperation, TypeError, ConfigError) as error:
            raise JeegError(
                f"'{model_name}' cannot be exported, as its code needs to know the number of trials: "
                f"{str(error.__cause__ or error).splitlines()[0]}"
            ) from error


def _with_oldest_stablehlo(function: jax.export.Exported) -> jax.export.Exported:
    """Rewrite a function in the oldest StableHLO version that can express it, which most runtimes can read.

    JAX itself writes the version of four weeks before its release.
    """
    twelve_weeks_old = stablehlo.get_version_from_compatibility_requirement(
        stablehlo.StablehloCompatibilityRequirement.WEEK_12
    )
    for version in (stablehlo.get_minimum_version(), _STABLEHLO_OF_OLDEST_JAX, twelve_weeks_old):
        try:
            module = jax.extend.mlir.serialize_portable_artifact(
                function.mlir_module(), version, use_mixed_serialization=True
            )
        except jax.errors.JaxRuntimeError:  # this version lacks an operation
            continue
        return dataclasses.replace(function, mlir_module_serialized=module)
    return function


def _describe(decoder: NetworkDecoder, metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Return the contents of the JSON file."""
    config = decoder.learner.config
    shape = decoder.shape
    target = shape.target_type
    data_keys = config.to_dict()["data"]
    return {
        "format": _FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "model": config.model,
        **metadata,
        "input": {
            "axes": ["trial", "channel", "sample"],
            "dtype": "float32",
            "ch_names": list(shape.ch_names),
            "n_samples": shape.n_samples,
            "sfreq": shape.sfreq,
            "tmin": shape.tmin,
            "preprocessing": {key: data_keys[key] for key in PREPROCESSING},
        },
        "output": target_format(target).describe_output(target.names),
        "versions": {"jeeg": __version__, "jax": jax.__version__},
    }
