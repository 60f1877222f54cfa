"""The named arrays of `.npz`, `.npy` and `.mat` files, read only once their size is known to be sane."""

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

PICKLED = object()  # stands for a variable that only unpickling could read
_COMPRESSED = 15  # MATLAB's miCOMPRESSED


def load_variables(path: Path, reading: Reading) -> dict[str, Any]:
    """Return a file's variables by name. A MATLAB struct's fields are named `struct.field`."""
    if path.suffix.lower() in (".mat", ".set"):
        import pymatreader

        check_mat_size(path, reading)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about MATLAB objects, which hold no signals
            found = pymatreader.read_mat(path)
            # pymatreader squeezes, which would lose the axis of a single channel or trial.
            for name, shape in _mat_shapes(path).items():
                if len(shape) == 3 and np.size(found.get(name, ())) == math.prod(shape):
                    found[name] = np.reshape(found[name], shape)
        return flatten(found)
    if path.suffix.lower() == ".npy":
        variables = {}
        for role, file in {"X": path, **sidecars.label_arrays(path)}.items():
            reading.allow(file.stat().st_size, file.name)
            with file.open("rb") as stream:
                variables[role] = _array(stream, file.stat().st_size, file.name)
        return variables
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        reading.allow(sum(member.file_size for member in members), f"{path.name}, unpacked,")
        variables = {}
        for member in members:
            with archive.open(member) as packed:
                name = member.filename.removesuffix(".npy")
                variables[name] = _array(packed, member.file_size, f"'{name}' in {path.name}")
        return variables


def _array(stream: IO[bytes], size: int, what: str) -> Any:
    npy = np.lib.format
    shape, fortran, dtype = (
        npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    )(stream)
    if dtype.hasobject:
        return PICKLED
    if (claimed := math.prod(shape) * max(dtype.itemsize, 1)) > size:
        raise DataError(
            f"{what} is truncated or damaged: its header claims {claimed:,} bytes, but it has {size:,}."
        )
    if claimed >= buffers.SMALLEST and dtype.kind in "iuf":
        array = buffers.empty(shape[::-1] if fortran else shape, dtype)
        flat = array.reshape(-1).view(np.uint8)
        for start in range(0, claimed, buffers.SMALLEST):
            part = flat[start : start + buffers.SMALLEST]
            part[:] = np.frombuffer(stream.read(len(part)), np.uint8, len(part))
        return array.T if fortran else array
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def flatten(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Lift the fields of nested structs to the top."""
    flat: dict[str, Any] = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            flat |= flatten(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat


def _mat_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    import h5py
    from scipy.io import whosmat

    if not h5py.is_hdf5(path):
        return {
            name: shape
            for name, shape, kind in whosmat(path, appendmat=False)
            if kind not in ("cell", "struct")
        }
    with h5py.File(path) as file:
        return {name: getattr(item, "shape", ())[::-1] for name, item in file.items()}


def check_mat_size(path: Path, reading: Reading) -> None:
    """Refuse a MATLAB file whose variables, by their own headers, are over the limit or run past its end."""
    with path.open("rb") as file:
        header = file.read(128)
        if header[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
            total = _hdf5_size(path)
        elif header[126:128] in (b"IM", b"MI"):
            total = _v5_size(file, "<II" if header[126:128] == b"IM" else ">II", path)
        else:
            return
    reading.allow(total, f"{path.name}, unpacked,")


def _v5_size(file: IO[bytes], layout: str, path: Path) -> int:
    total = 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(layout, tag)
        if (end := file.tell() + size) > path.stat().st_size:
            raise DataError(f"{path} is truncated: a variable runs past the end of the file.")
        if kind == _COMPRESSED:
            size = struct.unpack(layout, zlib.decompressobj().decompress(file.read(min(size, 4096)), 8))[1]
        total += size
        file.seek(end)
    return total


def _hdf5_size(path: Path) -> int:
    import h5py

    sizes: list[int] = []
    with h5py.File(path) as file:
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    return sum(sizes)
