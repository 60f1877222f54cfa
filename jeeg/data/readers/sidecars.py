"""Find sidecars: the files beside a recording that hold its samples, events, labels or metadata.

The cache hashes these files before anything is read, so this module imports nothing heavy.
"""

import glob
import re
from pathlib import Path

from jeeg.data.settings import DataSettings

_TRUE_LABEL_FOLDERS = (".", "true_labels", "labels", "../true_labels", "../labels")
_MNE_EVENT_ENDINGS = ("-eve.fif", "_eve.fif", "-eve.fif.gz", "_eve.fif.gz", "-eve.txt", "_eve.txt", ".eve")
_MNE_ANNOTATION_ENDINGS = ("-annot.fif", "_annot.fif")
_EVENT_TABLE_ENDINGS = ("_events.tsv", "-events.tsv", "_events.csv", "-events.csv", "_intervalMarker.csv")
_NPY_PART = re.compile(r"(?P<content>X|y|person)(_\w+)?\.npy")
_MAX_BRAINVISION_HEADER = 2**16  # characters that are searched
_BIDS_DEPTH = 4  # root/sub-01/ses-01/eeg/
_EMOTIV_CONTENTS = r"(\.(md|pm|bp|mc|fe))+"  # EmotivPRO lists what an export holds, as in NAME.md.pm.bp.csv
_MAX_POINTER_BYTES = 1024
# How a file that stands in for the content begins, and the command that fetches the content.
_POINTERS = {b"/annex/objects/": "datalad get", b"version https://git-lfs": "git lfs pull --include"}


# The sidecars of particular formats, for `formats.FORMATS`. The files that these name need not exist.


def of_brainvision(path: Path, settings: DataSettings) -> list[Path]:
    """Return the data and marker files of a `.vhdr`, which may have been renamed along with it."""
    renamed = [path.with_suffix(".eeg"), path.with_suffix(".vmrk")]
    return [*named_in_brainvision_header(path), *renamed, *true_labels(path, settings)]


def of_eeglab(path: Path, settings: DataSettings) -> list[Path]:
    """Return the data file of a `.set`. A renamed `.set` may still name any other `.fdt` in its folder."""
    same_stem = path.with_suffix(".fdt")
    data_files = [same_stem] if same_stem.is_file() else sorted(path.parent.glob("*.fdt"))
    return [*data_files, *true_labels(path, settings)]


def of_fif(path: Path, settings: DataSettings) -> list[Path]:
    """Return the parts of a long FIF recording: `NAME_split-02_eeg.fif` in BIDS, or else `NAME-1.fif`."""
    stem = re.sub(r"_split-\d+.*", "_split-*", glob.escape(path.stem))
    pattern = f"{stem}.fif" if "_split-" in stem else f"{stem}-[0-9]*.fif"
    return [*sorted(path.parent.glob(pattern)), *true_labels(path, settings)]


def of_npy(path: Path, settings: DataSettings) -> list[Path]:
    """Return the files of labels and subjects beside an `.npy` file of signals."""
    return list(npy_parts(path).values())


def true_labels(path: Path, settings: DataSettings) -> list[Path]:
    """Return where the true labels of a BCI Competition evaluation file may be, in order of preference."""
    name = f"{path.stem}.mat"
    if settings.labels is None:
        return [path.parent / folder / name for folder in _TRUE_LABEL_FOLDERS]
    given = Path(settings.labels).expanduser()
    return [given if given.suffix.lower() == ".mat" else given / name]


def named_in_brainvision_header(header: Path) -> list[Path]:
    """Return the data and marker files that a `.vhdr` names."""
    with header.open(encoding="utf-8", errors="replace") as file:
        text = file.read(_MAX_BRAINVISION_HEADER)
    names = re.findall(r"^(?:DataFile|MarkerFile)=(.+)$", text, re.MULTILINE)
    return [header.parent / name.strip() for name in names]


def npy_parts(path: Path) -> dict[str, Path]:
    """Return `y_NAME.npy` and `person_NAME.npy` beside `X_NAME.npy`, by the variable that each holds."""
    match = _NPY_PART.fullmatch(path.name)
    if not match or match["content"] != "X":
        return {}
    ending = path.name.removeprefix("X")
    parts = {"y": path.with_name(f"y{ending}"), "subject": path.with_name(f"person{ending}")}
    return {variable: file for variable, file in parts.items() if file.is_file()}


# The sidecars that a recording of any format may have.


def of_bids(path: Path) -> list[Path]:
    """Return the tables and JSON files in the folders from a recording up to the root of its BIDS dataset."""
    files = []
    for folder in _bids_folders(path):
        files += sorted([*folder.glob("*.tsv"), *folder.glob("*.json")])
    return files


def bids_metadata(path: Path) -> list[Path]:
    """Return the JSON sidecars that apply to a recording, nearest last."""
    datatype = path.name.rpartition("_")[2].partition(".")[0]
    return inherited(path, f"{datatype}.json")


def is_npy_part(path: Path) -> bool:
    """Return whether a file holds the labels or subjects of another, as `y_test.npy` does."""
    match = _NPY_PART.fullmatch(path.name)
    return match is not None and match["content"] != "X"


def is_mne_events(file: Path) -> bool:
    """Return whether a file is named as MNE's events are."""
    return file.name.lower().endswith(_MNE_EVENT_ENDINGS)


def is_mne_annotations(file: Path) -> bool:
    """Return whether a file is named as MNE's annotations are."""
    return file.name.lower().endswith(_MNE_ANNOTATION_ENDINGS)


def is_event_table(file: Path) -> bool:
    """Return whether a file is named as a table of events is."""
    name = file.name.lower()
    if name.endswith("events.csv"):  # `oddball_events.csv` is a recording, unless it belongs to another file
        stem = file.name[: -len("_events.csv")]
        neighbours = file.parent.glob(glob.escape(stem) + "*")
        return any(other != file and event_table(other) == file for other in neighbours)
    return name.endswith(tuple(ending.lower() for ending in _EVENT_TABLE_ENDINGS))


def mne_events(path: Path) -> Path | None:
    """Return the file of events that MNE wrote for a recording, if there is one."""
    return _find_beside(path, _MNE_EVENT_ENDINGS)


def mne_annotations(path: Path) -> Path | None:
    """Return the file of annotations that MNE wrote for a recording, if there is one."""
    return _find_beside(path, _MNE_ANNOTATION_ENDINGS)


def event_table(path: Path) -> Path | None:
    """Return the event table beside a recording, or in a BIDS dataset the nearest that applies to it."""
    if bids_root(path):
        return next(reversed(inherited(path, "events.tsv")), None)
    return _find_beside(path, _EVENT_TABLE_ENDINGS)


def _find_beside(path: Path, endings: tuple[str, ...]) -> Path | None:
    full_stem = re.sub(r"\.\w+(\.gz)?$", "", path.name)
    short_stem = re.sub(rf"([-_](raw|i?eeg)|{_EMOTIV_CONTENTS})$", "", full_stem, flags=re.IGNORECASE)
    for stem in dict.fromkeys([full_stem, short_stem]):
        for ending in endings:
            capitalised = ending[:2].upper() + ending[2:]  # _Events.csv
            for spelling in (ending, ending.upper(), capitalised):
                file = path.with_name(stem + spelling)
                if file.is_file() or is_dangling_link(file):
                    return file
    return None


def participants_table(path: Path) -> Path | None:
    """Return the nearest `participants.tsv` or `.csv`, looking as far up as the root of a BIDS dataset."""
    for folder in path.absolute().parents[:_BIDS_DEPTH]:
        for name in ("participants.tsv", "participants.csv"):
            if (folder / name).is_file():
                return folder / name
    return None


def bids_root(path: Path) -> Path | None:
    """Return the root of the BIDS dataset that a recording is in, if it is in one."""
    if not re.match(r"sub-.+_i?eeg\.", path.name):
        return None
    candidates = path.absolute().parents[2:_BIDS_DEPTH]  # without and with a session folder
    descriptions = [folder / "dataset_description.json" for folder in candidates]
    return next((file.parent for file in descriptions if file.is_file() or is_dangling_link(file)), None)


def _bids_folders(path: Path) -> list[Path]:
    """Return the folders from a recording's own up to the root of its BIDS dataset; none outside one."""
    root = bids_root(path)
    if root is None:
        return []
    depth = len(path.absolute().relative_to(root).parts)
    return list(path.absolute().parents[:depth])


def inherited(path: Path, ending: str) -> list[Path]:
    """Return the BIDS sidecars such as `events.tsv` (the `ending`) that apply to a recording, nearest last.

    By the inheritance principle, a file applies if it lies in the recording's folder or above, and the
    recording's name has all of its entities, such as `task-rest`.
    """
    entities = _entities(path)
    files: list[Path] = []
    folders = _bids_folders(path)
    for folder in reversed(folders):
        candidates = [*folder.glob(ending), *folder.glob(f"[!.]*_{ending}")]
        applying = [file for file in candidates if _entities(file).items() <= entities.items()]
        files += sorted(applying, key=lambda file: (len(_entities(file)), file.name))
    if files or not folders:
        return files
    # Not valid BIDS, but MNE-BIDS reads it: the only candidate has an entity that the recording lacks.
    longer = [
        file for file in folders[0].glob(f"sub-*_{ending}") if entities.items() < _entities(file).items()
    ]
    return longer if len(longer) == 1 else []


def _entities(path: Path) -> dict[str, str]:
    """Return `{"sub": "01", "task": "rest"}` for `sub-01_task-rest_eeg.edf`."""
    *pairs, _ = path.name.split("_")
    return {key: label for key, _, label in (pair.partition("-") for pair in pairs)}


def is_dangling_link(file: Path) -> bool:
    """Return whether a file is a link to nothing, as in a DataLad clone before `datalad get`."""
    return file.is_symlink() and not file.exists()


def fetch_command(path: Path) -> str | None:
    """Return the command that fetches a file's content, or None if the content is there."""
    if not path.exists():
        return "datalad get" if path.is_symlink() else None
    if not path.is_file() or path.stat().st_size > _MAX_POINTER_BYTES:
        return None
    content = path.read_bytes()
    return next((command for start, command in _POINTERS.items() if content.startswith(start)), None)
