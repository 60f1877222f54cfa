"""Read text files: detect the encoding, then parse the lines as MindBigData or as a table."""

import codecs
import contextlib
import io
import itertools
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from jeeg.data.readers import mindbigdata
from jeeg.data.recording import Reading, Recording
from jeeg.errors import ConfigError, DataError

MAX_LINE_LENGTH = 2**20
_MAX_COMPRESSION_RATIO = 200  # EEG as text shrinks 3 to 10 times
_HARMLESS_BYTES = 1e7  # an archive may unpack to this size at any ratio
_ENCODING_SAMPLE_BYTES = 4096
_LAYOUT_SAMPLE_LINES = 200
# UTF-32's marks come first, since they start with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CP1252_FALLBACK = "jeeg-cp1252"  # the name of our handler of decoding errors

_Opener = Callable[[], IO[bytes]]  # a file is opened several times, and may be inside an archive


def _decode_as_cp1252(error: Any) -> tuple[str, int]:
    """Decode only the bytes that are not UTF-8, so that one stray letter does not spoil the others."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_CP1252_FALLBACK, _decode_as_cp1252)


def read(path: Path, reading: Reading) -> Iterator[Recording]:
    """Yield the recording of a text file, or of a zip archive that holds one."""
    if path.suffix.lower() != ".zip":
        yield _parse(lambda: path.open("rb"), path, reading)
        return
    with zipfile.ZipFile(path) as archive:
        member = _only_text_member(archive, path, reading)
        yield _parse(lambda: archive.open(member), path, reading)


def read_text(path: Path, reading: Reading) -> str:
    """Return the text of a small file, with Unix line ends and without byte order marks."""
    encoding = _choose_encoding(lambda: path.open("rb"), path.name, reading)
    text = path.read_bytes().decode(encoding, _CP1252_FALLBACK)
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _only_text_member(archive: zipfile.ZipFile, path: Path, reading: Reading) -> zipfile.ZipInfo:
    members = [
        member
        for member in archive.infolist()
        if Path(member.filename).suffix.lower() in (".txt", ".csv", ".tsv")
        and not Path(member.filename).name.lower().startswith((".", "readme", "licen"))
    ]
    size = sum(member.file_size for member in members)
    reading.check_size(size, f"{path.name}, unpacked,")
    if size > max(_HARMLESS_BYTES, _MAX_COMPRESSION_RATIO * path.stat().st_size):
        raise DataError(
            f"{path.name} unpacks to over {_MAX_COMPRESSION_RATIO} times its size, which is implausible for "
            "EEG."
        )
    if len(members) != 1:
        raise DataError(
            f"{path.name} holds {len(members)} text files, not one. Unpack it and give the folder."
        )
    return members[0]


def _parse(opener: _Opener, path: Path, reading: Reading) -> Recording:
    origin = path.name
    encoding = _choose_encoding(opener, origin, reading)
    with _open_lines(opener, origin, encoding, errors="replace") as lines:
        head = list(itertools.islice(lines, _LAYOUT_SAMPLE_LINES))
        if any(map(mindbigdata.is_row, head)):
            return mindbigdata.parse(itertools.chain(head, lines), origin, reading)

    from jeeg.data.readers import delimited, table  # these import pandas

    try:
        with _open_lines(opener, origin, encoding, errors="strict") as lines:
            return table.to_recording(delimited.read_table(lines, origin), path, reading)
    except UnicodeError as error:
        if encoding != "utf-8":
            raise DataError(
                f"{origin} is not {encoding} text ({error}). Name its encoding with data.encoding."
            ) from error
    reading.warn(
        f"{origin} is not UTF-8, so it was partly read as Windows-1252. If names look wrong, set "
        "data.encoding."
    )
    with _open_lines(opener, origin, "utf-8", errors=_CP1252_FALLBACK) as lines:
        return table.to_recording(delimited.read_table(lines, origin), path, reading)


def _choose_encoding(opener: _Opener, origin: str, reading: Reading) -> str:
    with opener() as stream:
        encoding = reading.settings.encoding or _detect_encoding(stream.read(_ENCODING_SAMPLE_BYTES), origin)
    try:
        "a".encode(encoding)  # unlike `codecs.lookup`, this refuses codecs that are not for text
    except LookupError:
        raise ConfigError(
            f"data.encoding must be an encoding such as utf-8 or cp1252, not '{encoding}'."
        ) from None
    return encoding


def _detect_encoding(head: bytes, origin: str) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # In UTF-16, every other byte of digits and Latin letters is zero.
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    many = len(head) / 4
    fewer_zeros, more_zeros = sorted([even_zeros, odd_zeros])
    if more_zeros > many and 10 * fewer_zeros < many:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    if even_zeros + odd_zeros > len(head) / 100:
        raise DataError(f"{origin} is not a text file. If it is a workbook, save it as .xlsx or CSV.")
    return "utf-8"


@contextlib.contextmanager
def _open_lines(opener: _Opener, origin: str, encoding: str, errors: str) -> Iterator[Iterator[str]]:
    """Provide a file's lines. One that is too long raises an error before it fills the memory."""

    def lines(stream: IO[str]) -> Iterator[str]:
        while line := stream.readline(MAX_LINE_LENGTH):
            if len(line) == MAX_LINE_LENGTH:
                raise DataError(
                    f"{origin} has a line of over {MAX_LINE_LENGTH:,} characters, so it is not an EEG table."
                )
            yield line

    with io.TextIOWrapper(opener(), encoding, errors) as stream:
        yield lines(stream)
