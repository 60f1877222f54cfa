"""Find the hypnogram and the clinical annotations of a recording, and recognise such files.

The cache hashes these files before anything is read, so this module imports nothing heavy.
"""

import functools
import os
import re
from collections.abc import Iterable
from pathlib import Path

from jeeg.data.readers import formats, sidecars
from jeeg.errors import DataError

_HEAD_BYTES = 2**14  # of a file, which tell what it holds

_STAGE_WORD = r"hypno(gram)?|hyp|sleep[-_ ]?(scoring|stages?|staging)|stages?|staging"
# A scoring manual or an epoch length may follow the word, as in HypnogramAASM and hypno_30s.
_HYPNOGRAM_WORD = rf"({_STAGE_WORD})([-_ ]?(aasm|r&?k|\d+s))?"
_HYPNOGRAM_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<recording>.+?)[-_. ]{_HYPNOGRAM_WORD}\.(edf|txt|csv|tsv)",
        rf"{_HYPNOGRAM_WORD}[-_. ](?P<recording>.+)\.(edf|txt|csv|tsv)",
        rf"(?P<recording>){_HYPNOGRAM_WORD}\.(edf|txt|csv|tsv)",
        r"(?P<recording>.+)\.(hyp|eannot)",
    )
]
# These mean a hypnogram even if its recording is missing, unlike `stage` or `hyp`.
_SURE_HYPNOGRAM = re.compile(r"hypnogram|.[-_. ](hypno|sleep[-_]?(scoring|stages))\.\w+$", re.IGNORECASE)

_RECORDING_SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".xdf")

_SUMMARY = re.compile(r"(?P<patient>.+)[-_]summary\.txt", re.IGNORECASE)
_TUH_HEADER = re.compile(r"^(?=.*start_time)(?=.*stop_time)(?=.*label)", re.IGNORECASE | re.MULTILINE)
_NSRR_KINDS = ("nsrr", "profusion")  # in order of preference; they hold the same scoring
_NSRR_DEPTH = 3  # polysomnography/edfs/VISIT/ARM/
_SCORING_XML = re.compile(r"<(PSGAnnotation|CMPStudyConfig)\b")

_ANNOTATION_WORD = re.compile(
    r"annot|event|marker|label|scor(e|ing)|stag(e|ing)|hypno|seizure|summary|trigger", re.IGNORECASE
)
_ANNOTATION_SUFFIXES = (".xml", ".lbl", ".lbl_bi", ".ann", ".evt", ".mrk", ".st", ".arousal", ".rml")
_TABLE_SUFFIXES = (".txt", ".csv", ".tsv", ".xlsx", ".json")
_MAX_ANNOTATION_BYTES = 5e6  # a larger table is more likely a copy of the signals

# An EDF header has a block for the file, which ends in the number of signals, and then the signals' labels.
_EDF_N_SIGNALS = slice(252, 256)
_EDF_LABEL_BYTES = 16


def _exists(file: Path) -> bool:
    return file.is_file() or sidecars.is_dangling_link(file)


def _first_existing(files: Iterable[Path]) -> Path | None:
    return next(filter(_exists, files), None)


def _head(file: Path) -> str:
    """Return the start of a file, well enough decoded to search for English words; '' if there is no file."""
    if not file.is_file():
        return ""
    with file.open("rb") as stream:
        return stream.read(_HEAD_BYTES).replace(b"\0", b"").decode("latin-1")


def _files_beside(path: Path) -> list[Path]:
    return _list_folder(path.parent.absolute(), path.parent.stat().st_mtime_ns)


@functools.lru_cache(maxsize=64)
def _list_folder(folder: Path, modified_ns: int) -> list[Path]:
    """Return a folder's visible entries. `modified_ns` only invalidates the cache."""
    return sorted(file for file in folder.iterdir() if not file.name.startswith((".", "~$")))


def recording_name(path: Path) -> str:
    """Return the name by which annotations refer to a recording: `night` for `Night-PSG.edf`."""
    return re.sub(r"([-_](psg|raw|eeg))?\.\w+(\.gz)?$", "", path.name.casefold())


def is_edf_without_signals(file: Path) -> bool:
    """Return whether a file is EDF+ or BDF+ that holds nothing but annotations."""
    if file.suffix.lower() not in (".edf", ".bdf") or not file.is_file():
        return False
    with file.open("rb") as stream:
        count = stream.read(_EDF_N_SIGNALS.stop)[_EDF_N_SIGNALS].strip()
        labels = stream.read(_EDF_LABEL_BYTES * int(count)) if count.isdigit() else b""
    return re.fullmatch(rb"([EB]DF Annotations )+", labels) is not None


# Hypnograms


def hypnogram(path: Path) -> Path | None:
    """Return the file of sleep stages beside a recording: `NAME-Hypnogram.edf` for `NAME-PSG.edf`."""
    in_folder = _list_hypnograms(path.parent.absolute(), path.parent.stat().st_mtime_ns)
    files = [file for name, file in in_folder if _is_hypnogram_of(path, file, name)]
    if len({file.stem for file in files}) > 1:
        names = ", ".join(file.name for file in files)
        raise DataError(f"{path.name} has several hypnograms: {names}. Keep one.")
    edf_files = [file for file in files if file.suffix.lower() == ".edf"]
    return next(iter(edf_files or files), None)


def is_hypnogram(file: Path) -> bool:
    """Return whether a file is named as a hypnogram."""
    name = _named_recording(file)
    if name is None:
        return False
    if _SURE_HYPNOGRAM.search(file.name):
        return True
    recordings = filter(formats.format_of, _files_beside(file))
    return any(_is_hypnogram_of(other, file, name) for other in recordings)


def _named_recording(file: Path) -> str | None:
    """Return the recording in a hypnogram's name, which may be ''; or None if the file is no hypnogram."""
    match = next(filter(None, (pattern.fullmatch(file.name) for pattern in _HYPNOGRAM_NAMES)), None)
    if match is None:
        return None
    is_edf = file.suffix.lower() == ".edf"
    if is_edf and not (_SURE_HYPNOGRAM.search(file.name) or is_edf_without_signals(file)):
        return None
    return match["recording"].casefold()


@functools.lru_cache(maxsize=64)
def _list_hypnograms(folder: Path, modified_ns: int) -> list[tuple[str, Path]]:
    """Return (recording's name, file) for each file that is named like a hypnogram."""
    names = {file: _named_recording(file) for file in _list_folder(folder, modified_ns)}
    return [(name, file) for file, name in names.items() if name is not None]


def _is_hypnogram_of(path: Path, file: Path, named: str) -> bool:
    """Return whether a hypnogram `file`, whose name holds the name `named`, belongs to a recording."""
    if file.name == path.name:
        return False
    if not named:  # `hypnogram.txt` belongs to the only recording of its folder
        rivals = [other for other in _files_beside(path) if other != file and _may_be_recording(other, path)]
        return {recording_name(other) for other in rivals} == {recording_name(path)}
    name = recording_name(path)
    if re.fullmatch(r"s[ct]\d{4}[a-z]0", name):  # in Sleep-EDF, the last letter says who scored the night
        return named[:-1] == name[:-1]
    return named in (name, path.stem.casefold(), path.name.casefold())


def _may_be_recording(file: Path, recording: Path) -> bool:
    """Return whether a file has the suffix of a `recording`, or one that only recordings have."""
    return file.suffix == recording.suffix or file.suffix.lower() in _RECORDING_SUFFIXES


# CHB-MIT


def seizure_summary(path: Path) -> Path | None:
    """Return the `PATIENT-summary.txt` beside a recording that is named after its patient, or lists it."""
    summaries = _list_summaries(path.parent.absolute(), path.parent.stat().st_mtime_ns)
    name = recording_name(path)
    for patient, file in summaries:
        if re.match(rf"{re.escape(patient)}(?!\d)", name) and is_seizure_summary(file):
            return file
    entry = re.compile(rf"file name:\s*{re.escape(name)}\.", re.IGNORECASE)
    return next(
        (file for _, file in summaries if is_seizure_summary(file) and entry.search(_head(file))), None
    )


@functools.lru_cache(maxsize=64)
def _list_summaries(folder: Path, modified_ns: int) -> list[tuple[str, Path]]:
    matches = {file: _SUMMARY.fullmatch(file.name) for file in _list_folder(folder, modified_ns)}
    return [(match["patient"].casefold(), file) for file, match in matches.items() if match]


def is_seizure_summary(file: Path) -> bool:
    """Return whether a file is a summary of seizures, or stands for a summary that has not been fetched."""
    if not _SUMMARY.fullmatch(file.name):
        return False
    if sidecars.fetch_command(file):
        return True
    head = _head(file).casefold()
    return "file name" in head and "seizure" in head


# The TUH corpora


def tuh_binary(path: Path) -> Path | None:
    """Return the `NAME.csv_bi` or `NAME.tse_bi` of a recording, which tells seizures from background."""
    return _first_existing(path.with_suffix(suffix) for suffix in (".csv_bi", ".tse_bi"))


def is_tuh_binary(file: Path) -> bool:
    """Return whether a file is named as TUH's two-class annotations are."""
    return file.suffix in (".csv_bi", ".tse_bi")


def tuh_types(path: Path) -> Path | None:
    """Return the `NAME.csv` or `NAME.tse` of a recording, which gives the type of each event."""
    files = [path.with_suffix(suffix) for suffix in (".csv", ".tse") if suffix != path.suffix]
    return _first_existing(filter(is_tuh_types, files))


def is_tuh_types(file: Path) -> bool:
    """Return whether a file holds TUH's types of events. A `.csv` is recognised by its header row."""
    return file.suffix == ".tse" or (file.suffix == ".csv" and _TUH_HEADER.search(_head(file)) is not None)


# The NSRR, and Compumedics Profusion


def scoring_xml(path: Path) -> Path | None:
    """Return the XML scoring of a night: beside it, or in the NSRR's folders beside the folder `edfs`."""
    path = Path(os.path.abspath(path))  # noqa: PTH100
    files = []
    for kind in _NSRR_KINDS:
        name = f"{path.stem}-{kind}.xml"
        files.append(path.with_name(name))
        for top in path.parents[: _NSRR_DEPTH + 1]:
            subfolders = path.parent.relative_to(top).parts[1:]  # such as the visit, below `edfs`
            files.append(top.joinpath(f"annotations-events-{kind}", *subfolders, name))
    exports = [
        path.with_name(name + suffix) for name in (path.name, path.stem) for suffix in (".xml", ".XML")
    ]
    return _first_existing(files) or next(filter(is_scoring_xml, exports), None)


def is_scoring_xml(file: Path) -> bool:
    """Return whether a file is the NSRR's or Profusion's XML, by its name or its root element."""
    if file.name.endswith(tuple(f"-{kind}.xml" for kind in _NSRR_KINDS)):
        return True
    return file.suffix.lower() == ".xml" and _SCORING_XML.search(_head(file)) is not None


# Everything else


def possible_annotations(path: Path) -> list[Path]:
    """Return the files beside a recording that look like its annotations, those with its name first."""
    has_name = re.compile(rf"(?<![a-z\d]){re.escape(recording_name(path))}(?![a-z\d])", re.IGNORECASE)
    named, others = [], []
    for file in _files_beside(path):
        suffix = file.suffix.lower()
        if suffix == path.suffix.lower() and not _ANNOTATION_WORD.search(file.name.replace(path.stem, "")):
            continue  # this recording, or another
        is_annotation = suffix in _ANNOTATION_SUFFIXES or _ANNOTATION_WORD.search(file.name)
        if not has_name.search(file.name):
            # Another number would be another recording's, but a patient's list has only the patient's.
            fits_name = _numbered_words(file) <= _numbered_words(path)
            if is_annotation and fits_name and not sidecars.is_event_table(file):
                others.append(file)
        elif is_annotation or (suffix in _TABLE_SUFFIXES and _is_small_table(file)):
            named.append(file)
    return [file for file in named + others if file.is_file()]


def _numbered_words(file: Path) -> set[str]:
    return set(re.findall(r"[a-z]*\d+", file.stem.casefold()))


def _is_small_table(file: Path) -> bool:
    is_bids_metadata = re.search(r"_(i?eeg|channels|electrodes|coordsystem)\.(json|tsv)$", file.name)
    return not is_bids_metadata and file.is_file() and file.stat().st_size < _MAX_ANNOTATION_BYTES
