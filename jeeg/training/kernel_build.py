"""Build the C++ kernels for this processor on first use. Without a compiler, XLA's forms run."""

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

_SOURCES = Path(cpp.__file__).parent
_FLAGS = (
    "-std=c++17",
    "-O2",
    "-fno-tree-vectorize",
    "-fno-strict-aliasing",
    "-ffp-contract=fast",
    "-fPIC",
    "-w",
)


@functools.cache
def processor() -> str:
    """Name what compiled code depends on. Machines of a cluster may share one cache."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return f"{platform.machine()} {platform.node()}"
    return " ".join(line for line in lines if line.startswith(("model", "flags", "Features", "CPU part")))


@functools.cache
def load_kernels() -> str:
    """Switch the kernels on where they can run. Returns why not, or nothing."""
    if os.environ.get("JEEG_KERNELS", "").lower() in ("0", "false", "off", "no"):
        return "JEEG_KERNELS switches them off"
    if jax.default_backend() != "cpu":
        return "they are for CPUs"
    try:
        library = _library()
        for name in cpp.NAMES:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        log.info(f"Networks run in XLA's own forms, which are slower than jeeg's C++ kernels: {error}.")
        return str(error)
    backend.allow_kernels()
    return ""


def _library() -> ctypes.CDLL:
    sources = b"".join(path.read_bytes() for path in sorted([*_SOURCES.glob("*.cc"), *_SOURCES.glob("*.h")]))
    name = hashlib.sha256(sources + f"{processor()} {jaxlib.__version__} {_FLAGS}".encode()).hexdigest()[:20]
    kept = files.cache_dir("kernels") / f"{name}.so"
    if files.is_own(kept):
        return ctypes.CDLL(str(kept))
    with tempfile.TemporaryDirectory() as folder:
        built = _build(Path(folder))
        try:
            files.write_own(kept, built.read_bytes())
        except OSError:  # a cache that cannot be written costs time, and nothing else
            kept = built
        return ctypes.CDLL(str(kept))


def _build(folder: Path) -> Path:
    found = filter(None, map(shutil.which, ("c++", "g++", "clang++")))
    if not (compiler := shlex.split(os.environ.get("CXX", "")) or list(found)[:1]):
        raise OSError("no C++ compiler was found")
    tuning = "-mcpu=native" if platform.machine() in ("arm64", "aarch64") else "-march=native"

    def run(*words: str | Path) -> None:
        done = subprocess.run(
            [*compiler, *words], cwd=folder, capture_output=True, text=True, errors="replace"
        )
        if done.returncode:
            lines = [line for line in done.stderr.splitlines() if "error" in line] or ["no message"]
            raise OSError(f"{compiler[0]} failed ({lines[0][-160:]})")

    log.info("Compiling jeeg's C++ kernels for this processor, once.")
    sources, options = sorted(_SOURCES.glob("*.cc")), (*_FLAGS, tuning, f"-I{jax.ffi.include_dir()}")
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda source: run(*options, "-c", source), sources))
    run("-shared", *(f"{source.stem}.o" for source in sources), "-o", "kernels.so")
    return folder / "kernels.so"
