"""Build the C++ kernels for this processor on first use. Without a compiler, the "cpu" backend runs."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jaxlib

from jeeg import files
from jeeg.ops import backend, cpp

log = logging.getLogger("jeeg")

_SOURCE_FOLDER = Path(cpp.__file__).parent
_COMPILERS = ("c++", "g++", "clang++")
_FLAGS = (
    "-std=c++17",
    "-O2",
    "-fno-tree-vectorize",
    "-fno-strict-aliasing",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fPIC",
    "-w",
)
_MAX_ERROR_CHARACTERS = 160


@functools.cache
def load_kernels() -> str:
    """Build or load the C++ kernels, register them with XLA, and enable the "cpp" backend.

    Returns:
        An empty string on success, and otherwise the reason why the kernels are not used.
    """
    if os.environ.get("JEEG_KERNELS", "").lower() in ("0", "false", "off", "no"):
        return "JEEG_KERNELS switches them off"
    if jax.default_backend() != "cpu":
        return "they are for CPUs"
    try:
        library = _load_library()
        for name in cpp.KERNEL_NAMES:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        log.info(f"Networks run without jeeg's C++ kernels, which is slower: {error}.")
        return str(error)
    backend.enable_kernels()
    return ""


@functools.cache
def processor_id() -> str:
    """Describe the processor, for cache keys: the machines of a cluster may share one cache folder."""
    try:
        first_core, _, _ = Path("/proc/cpuinfo").read_text().partition("\n\n")
    except OSError:
        return f"{platform.machine()} {platform.node()}"
    fields = ("model", "flags", "Features", "CPU part")
    return " ".join(line for line in first_core.splitlines() if line.startswith(fields))


def _load_library() -> ctypes.CDLL:
    """Load the shared library from the cache, and build it first if it is missing or damaged."""
    sources = sorted([*_SOURCE_FOLDER.glob("*.cc"), *_SOURCE_FOLDER.glob("*.h")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    digest.update(f"{processor_id()} {jaxlib.__version__} {_FLAGS}".encode())
    cached = files.cache_dir("kernels") / f"{digest.hexdigest()[:20]}.so"
    # Loading a truncated library kills the process, so it has to be checked first.
    if files.is_private(cached) and files.is_intact(cached):
        return ctypes.CDLL(str(cached))
    with tempfile.TemporaryDirectory() as folder:
        built = _build_library(Path(folder))
        try:
            files.write_private(cached, built.read_bytes())
            files.write_checksum(cached)
        except OSError:  # a read-only cache only means building again next time
            return ctypes.CDLL(str(built))
        return ctypes.CDLL(str(cached))


def _find_compiler() -> list[str]:
    """Return the command of the C++ compiler: $CXX, or the first one on the PATH."""
    command = shlex.split(os.environ.get("CXX", ""))
    if command:
        return command
    for name in _COMPILERS:
        path = shutil.which(name)
        if path:
            return [path]
    raise OSError("no C++ compiler was found")


def _build_library(folder: Path) -> Path:
    compiler = _find_compiler()

    def run_compiler(*arguments: str | Path) -> None:
        process = subprocess.run(
            [*compiler, *arguments], cwd=folder, capture_output=True, text=True, errors="replace"
        )
        if process.returncode:
            errors = [line for line in process.stderr.splitlines() if "error" in line] or ["no message"]
            raise OSError(f"{compiler[0]} failed ({errors[0][-_MAX_ERROR_CHARACTERS:]})")

    log.info("Compiling jeeg's C++ kernels for this processor, once.")
    native_flag = "-mcpu=native" if platform.machine() in ("arm64", "aarch64") else "-march=native"
    flags = (*_FLAGS, native_flag, f"-I{jax.ffi.include_dir()}")
    sources = sorted(_SOURCE_FOLDER.glob("*.cc"))
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda source: run_compiler(*flags, "-c", source), sources))
    run_compiler("-shared", *(f"{source.stem}.o" for source in sources), "-o", "kernels.so")
    return folder / "kernels.so"
