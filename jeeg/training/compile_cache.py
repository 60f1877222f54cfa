"""Keep compiled programs on disk, whatever JAX's own settings are. A hit needs no tracing either."""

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

from jeeg import files
from jeeg.ops import backend
from jeeg.training.kernel_build import processor

log = logging.getLogger("jeeg")

_MOST_FILES = 300


def signature(arguments: Any) -> str:
    """Spell the structure, shapes and types of some arrays."""
    leaves, structure = jax.tree.flatten(arguments)
    return f"{structure} {[(leaf.shape, leaf.dtype.type.__name__) for leaf in leaves]}"


def compile_or_load(lower: Callable[[], Sequence[Any]], about: Any, devices: Sequence[Any]) -> list[Any]:
    """Compile what `lower` returns, side by side, or load it. `about` holds all that the programs depend on.

    If it holds a user's code, which can change unseen, the programs are traced and known by their text.
    """
    lower = functools.cache(lower)
    if not _keeps(devices[0]):
        return _compile(lower())
    try:
        known = _plain(about)
    except TypeError:
        known = [each.as_text() for each in lower()]
    # JAX makes its own cache's key of these too.
    setting = [os.environ.get("XLA_FLAGS"), sorted(jax.config.values.items()), _traced_under()]
    key = repr([known, setting, [device.id for device in devices], _code()])
    path = files.cache_dir("programs") / hashlib.sha256(key.encode()).hexdigest()[:32]
    if files.is_own(path):
        try:
            return _load(path, devices)
        except Exception as error:  # whatever is wrong with the file, compiling again mends it
            log.debug(f"{path} could not be loaded: {error!r}")
    programs = _compile(lower())
    with contextlib.suppress(Exception):  # a full disk, or a program that calls back into Python
        _store(path, programs)
    return programs


def _keeps(device: Any) -> bool:
    """JAX's own cache serves where it is set, and on accelerators."""
    values = jax.config.values
    wanted = values["jax_enable_compilation_cache"] and not values["jax_compilation_cache_dir"]
    return bool(wanted and device.platform == "cpu")


def _compile(lowered: Sequence[Any]) -> list[Any]:
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda each: each.compile(), lowered))


def _traced_under() -> tuple[Any, ...]:
    config: Any = jax.config
    return (
        backend.is_native(),
        backend.uses_kernels(),
        config.jax_enable_x64,
        config.jax_default_matmul_precision,
    )


def _plain(value: Any) -> Any:
    """Return settings as nested lists, or raise a TypeError if they hold code that is not jeeg's."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jeeg."):
        names = [field.name for field in dataclasses.fields(value) if field.name != "parent"]
        return [type(value).__qualname__, *(_plain(getattr(value, name)) for name in names)]
    raise TypeError


@functools.cache
def _code() -> list[str]:
    digest = hashlib.sha256()
    for path in sorted(Path(files.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return [digest.hexdigest(), processor(), *map(version, ("jax", "jaxlib", "flax", "optax", "mne"))]


def _load(path: Path, devices: Sequence[Any]) -> list[Any]:
    content = path.read_bytes()
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        raise ValueError("its checksum differs")
    # JAX serialises programs by pickle. The file is one that jeeg wrote, and `is_own` has checked that.
    stored = pickle.loads(content[32:])
    os.utime(path)
    where = {"backend": devices[0].client, "execution_devices": devices}
    return [serialize_executable.deserialize_and_load(*each, **where) for each in stored]


def _store(path: Path, programs: Sequence[Any]) -> None:
    content = pickle.dumps([serialize_executable.serialize(each) for each in programs])
    files.write_own(path, hashlib.sha256(content).digest() + content)
    for unused in sorted(path.parent.iterdir(), key=lambda each: -each.stat().st_mtime)[_MOST_FILES:]:
        unused.unlink()


class KeptFunction:
    """`jax.jit(function(owner, ...))` for arrays on the host, through `compile_or_load`."""

    def __init__(self, function: Callable[..., Any], owner: Any) -> None:
        self._jitted, self._about = jax.jit(functools.partial(function, owner)), (function.__name__, owner)
        self._programs: dict[str, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        if (shapes := signature(arguments)) not in self._programs:
            self._programs[shapes] = compile_or_load(
                lambda: [self._jitted.lower(*arguments)], (self._about, shapes), jax.local_devices()[:1]
            )[0]
        return self._programs[shapes](*arguments)
