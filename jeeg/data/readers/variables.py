"""Load the variables of `.npz`, `.npy` and `.mat` files. Sizes are checked first; nothing is unpickled."""

import math
import struct
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from jeeg.data import buffers
from jeeg.data.readers import sidecars
from jeeg.data.recording import Reading
from jeeg.errors import DataError

PICKLED = object()  # the value of a variable that only unpickling could read

# A MAT-file's header ends in 2 bytes for the version and 2 for the byte order.
_MAT_HEADER_BYTES = 128
_MAT_HDF5_ENDINGS = (b"\x00\x02IM", b"\x02\x00MI")  # version 7.3
_MAT_TAG_FORMATS = {b"IM": "<II", b"MI": ">II"}  # a variable's tag has its type and its size
_MAT_TAG_BYTES = 8
_MAT_COMPRESSED = 15  # the type miCOMPRESSED
_MAT_PEEK_BYTES = 4096  # enough compressed bytes to unpack a tag


def load_variables(path: Path, reading: Reading) -> dict[str, Any]:
    """Return a file's variables by name. A MATLAB struct's fields are named `struct.field`."""
    suffix = path.suffix.lower()
    if suffix in (".mat", ".set"):
        return _load_mat(path, reading)
    if suffix == ".npy":
        return _load_npy(path, reading)
    return _load_npz(path, reading)


def _load_npy(path: Path, reading: Reading) -> dict[str, Any]:
    variables = {}
    for name, file in {"X": path, **sidecars.npy_parts(path)}.items():
        size = file.stat().st_size
        reading.check_size(size, file.name)
        with file.open("rb") as stream:
            variables[name] = _read_array(stream, size, file.name)
    return variables


def _load_npz(path: Path, reading: Reading) -> dict[str, Any]:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        reading.check_size(sum(member.file_size for member in members), f"{path.name}, unpacked,")
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as stream:
                variables[name] = _read_array(stream, member.file_size, f"'{name}' in {path.name}")
    return variables


def _read_array(stream: IO[bytes], stream_size: int, description: str) -> Any:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, is_fortran_order, dtype = read_header(stream)
    if dtype.hasobject:
        return PICKLED
    n_bytes = math.prod(shape) * max(dtype.itemsize, 1)
    if n_bytes > stream_size:
        raise DataError(
            f"{description} is truncated or damaged: its header claims {n_bytes:,} bytes, but it has "
            f"{stream_size:,}."
        )
    if n_bytes < buffers.MIN_RELEASABLE_BYTES or dtype.kind not in "iuf":
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)

    # Large signals go into memory that preprocessing can release piece by piece.
    array = buffers.empty(shape[::-1] if is_fortran_order else shape, dtype)
    array_bytes = array.reshape(-1).view(np.uint8)
    for start in range(0, n_bytes, buffers.MIN_RELEASABLE_BYTES):
        piece = array_bytes[start : start + buffers.MIN_RELEASABLE_BYTES]
        piece[:] = np.frombuffer(stream.read(len(piece)), np.uint8, len(piece))
    return array.T if is_fortran_order else array


def _load_mat(path: Path, reading: Reading) -> dict[str, Any]:
    import pymatreader

    check_mat_size(path, reading)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about MATLAB objects, which hold no signals
        variables = pymatreader.read_mat(path)
        # pymatreader squeezes arrays, which would lose the axis of a single channel or trial.
        for name, shape in _mat_shapes(path).items():
            if len(shape) == 3 and np.size(variables.get(name, ())) == math.prod(shape):
                variables[name] = np.reshape(variables[name], shape)
    return flatten_structs(variables)


def flatten_structs(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested dicts into one, with names such as `struct.field`. Drop `__header__` and the like."""
    flat: dict[str, Any] = {}
    for name, value in variables.items():
        if name.startswith("__"):
            continue
        if isinstance(value, dict):
            flat |= flatten_structs(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat


def _mat_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """Return the shape that MATLAB gives each top-level array."""
    import h5py
    from scipy.io import whosmat

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return {name: item.shape[::-1] for name, item in file.items() if isinstance(item, h5py.Dataset)}
    listing = whosmat(path, appendmat=False)
    return {name: shape for name, shape, matlab_class in listing if matlab_class not in ("cell", "struct")}


def check_mat_size(path: Path, reading: Reading) -> None:
    """Raise if a MATLAB file's variables, going by their headers, exceed `data.max_gb` or the file's end."""
    with path.open("rb") as file:
        version_and_order = file.read(_MAT_HEADER_BYTES)[_MAT_HEADER_BYTES - 4 :]
        tag_format = _MAT_TAG_FORMATS.get(version_and_order[2:])
        if version_and_order in _MAT_HDF5_ENDINGS:
            n_bytes = _unpacked_size_hdf5(path)
        elif tag_format:
            n_bytes = _unpacked_size_v5(file, tag_format, path)
        else:
            return
    reading.check_size(n_bytes, f"{path.name}, unpacked,")


def _unpacked_size_v5(file: IO[bytes], tag_format: str, path: Path) -> int:
    total = 0
    while len(tag := file.read(_MAT_TAG_BYTES)) == _MAT_TAG_BYTES:
        element_type, size = struct.unpack(tag_format, tag)
        end = file.tell() + size
        if end > path.stat().st_size:
            raise DataError(f"{path} is truncated: a variable runs past the end of the file.")
        if element_type == _MAT_COMPRESSED:
            compressed = file.read(min(size, _MAT_PEEK_BYTES))
            _, size = struct.unpack(tag_format, zlib.decompressobj().decompress(compressed, _MAT_TAG_BYTES))
        total += size
        file.seek(end)
    return total


def _unpacked_size_hdf5(path: Path) -> int:
    import h5py

    sizes: list[int] = []

    def add_size(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            sizes.append(item.nbytes)

    with h5py.File(path) as file:
        file.visititems(add_size)
    return sum(sizes)
