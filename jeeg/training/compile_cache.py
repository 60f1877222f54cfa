"""A disk cache of compiled programs, for CPUs.

JAX has a persistent compilation cache too, and there are two reasons for this one. JAX's is switched on by a
process-wide setting, which jeeg does not change in a caller's Python program. And its key is the lowered
program, so even a hit must trace and lower the network. Here the key is made of the settings, the shapes and
a hash of jeeg's source, so a hit skips those steps too.

This cache is not used if the user has given JAX's cache a folder, or has disabled JAX's cache.
"""

import contextlib
import dataclasses
import functools
import hashlib
import logging
import os
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from jeeg import files, user_code
from jeeg.code_fingerprint import fingerprint
from jeeg.ops import backend
from jeeg.training.kernel_build import processor_id

log = logging.getLogger("jeeg")

MAX_FILES = 300

_CHECKSUM_BYTES = hashlib.sha256().digest_size  # a file is the checksum, and then the pickled programs
_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "mne")


def compile_or_load(lower: Callable[[], Sequence[Any]], depends_on: Any, devices: Sequence[Any]) -> list[Any]:
    """Load compiled programs from the cache, or compile and store them.

    Args:
        lower: Returns the programs, as from `jax.jit(...).lower(...)`.
        depends_on: Everything that the programs depend on, as nested tuples, numbers, strings and jeeg's
            dataclasses and functions. Anything else, such as a user's module, can change unnoticed, so the
            programs are then lowered, and their text is the key.
        devices: Those that the programs run on.

    Returns:
        The compiled programs, in the same order.
    """
    lower = functools.cache(lower)
    if not _is_enabled(devices[0]):
        return _compile_in_parallel(lower())
    path = files.cache_dir("programs") / _cache_key(lower, depends_on, devices)
    if files.is_private(path):
        try:
            return _load(path, devices)
        except Exception as error:  # whatever is wrong with the file, compiling again replaces it
            log.debug(f"{path} could not be loaded: {error!r}")
    programs = _compile_in_parallel(lower())
    with contextlib.suppress(Exception):  # a full disk, or a program that calls back into Python
        _store(path, programs)
    return programs


class CachedFunction:
    """Like `jax.jit(functools.partial(function, static_argument))`, but compiled through the cache.

    It takes arrays on the host, and runs on the first device.
    """

    def __init__(self, function: Callable[..., Any], static_argument: Any) -> None:
        self._jitted = jax.jit(functools.partial(function, static_argument))
        self._depends_on = (function.__name__, static_argument)
        self._programs: dict[str, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        shapes = shape_signature(arguments)
        if shapes not in self._programs:
            (self._programs[shapes],) = compile_or_load(
                lambda: [self._jitted.lower(*arguments)], (self._depends_on, shapes), jax.local_devices()[:1]
            )
        return self._programs[shapes](*arguments)


def shape_signature(arrays: Any) -> str:
    """Describe the structure, shapes and dtypes of a tree of arrays."""
    leaves, structure = jax.tree.flatten(arrays)
    return f"{structure} {[(leaf.shape, leaf.dtype.type.__name__) for leaf in leaves]}"


def _is_enabled(device: Any) -> bool:
    options = jax.config.values
    if not options["jax_enable_compilation_cache"] or options["jax_compilation_cache_dir"]:
        return False
    return bool(device.platform == "cpu")


def _compile_in_parallel(lowered: Sequence[Any]) -> list[Any]:
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda program: program.compile(), lowered))


def _cache_key(lower: Callable[[], Sequence[Any]], depends_on: Any, devices: Sequence[Any]) -> str:
    programs = None
    with contextlib.suppress(TypeError):
        programs = _describe(depends_on)
    if programs is None:
        programs = [_describe_lowered(program) for program in lower()]
    jax_config: Any = jax.config
    parts = [
        programs,
        os.environ.get("XLA_FLAGS"),
        sorted(jax_config.values.items()),
        # A context manager can override these three, so they are read as they are now.
        backend.active(),
        jax_config.jax_enable_x64,
        jax_config.jax_default_matmul_precision,
        [device.id for device in devices],
        _installation_id(),
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _describe_lowered(program: Any) -> list[str]:
    """Add to a program's text what that lacks: its arguments' names, and the unused ones."""
    text = program.as_text()
    # Newer versions of JAX pass large constants as hidden arguments, which have no public accessor.
    constants = program._lowering.const_args if "jax.const" in text else ()
    return [text, str(program.args_info), str(program.out_tree), fingerprint(tuple(constants))]


def _describe(value: Any) -> Any:
    """Return settings as nested lists, or raise a `TypeError` if they hold code that is not jeeg's."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [_describe(element) for element in value]
    if user_code.is_jeeg_function(value):
        return f"{value.__module__}.{value.__qualname__}"
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jeeg."):
        # Flax adds the field `parent` to every module.
        names = [field.name for field in dataclasses.fields(value) if field.name != "parent"]
        return [type(value).__qualname__, *(_describe(getattr(value, name)) for name in names)]
    raise TypeError(f"A {type(value).__name__} cannot be part of a cache key.")


@functools.cache
def _installation_id() -> list[str]:
    """Identify jeeg's source code, the processor and the versions of the libraries."""
    digest = hashlib.sha256()
    for path in sorted(Path(files.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return [digest.hexdigest(), processor_id(), *map(version, _LIBRARIES)]


def _load(path: Path, devices: Sequence[Any]) -> list[Any]:
    content = path.read_bytes()
    checksum = content[:_CHECKSUM_BYTES]
    pickled = content[_CHECKSUM_BYTES:]
    if hashlib.sha256(pickled).digest() != checksum:
        raise ValueError("its checksum differs")
    # JAX serialises programs with pickle. `files.is_private` checked that only this user can write the file.
    serialized = pickle.loads(pickled)
    os.utime(path)  # marks it as recently used
    placement = {"backend": devices[0].client, "execution_devices": devices}
    return [serialize_executable.deserialize_and_load(*program, **placement) for program in serialized]


def _store(path: Path, programs: Sequence[Any]) -> None:
    """Write the programs, and delete the least recently used files beyond `MAX_FILES`."""
    pickled = pickle.dumps([serialize_executable.serialize(program) for program in programs])
    files.write_private(path, hashlib.sha256(pickled).digest() + pickled)
    newest_first = sorted(path.parent.iterdir(), key=lambda file: file.stat().st_mtime, reverse=True)
    for file in newest_first[MAX_FILES:]:
        file.unlink()
