"""The other files that belong to a recording. The cache hashes them, so nothing heavy is imported here."""

import functools
import glob
import re
from pathlib import Path

from jeeg.errors import DataError

_LABEL_FOLDERS = (".", "true_labels", "labels", "../true_labels", "../labels")
_MNE_EVENTS = (
    *(f"{mark}{kind}" for kind in ("eve.fif", "eve.fif.gz", "eve.txt", "annot.fif") for mark in "-_"),
    ".eve",
)
_TABLES = ("_events.tsv", "-events.tsv", "_events.csv", "-events.csv", "_intervalMarker.csv")
_HYPNOGRAM = re.compile(
    r"(.+?)[-_. ](hypno(gram)?|sleep[-_]?(scoring|stages))\.(edf|txt|csv|tsv)", re.IGNORECASE
)
_ARRAY = re.compile(r"(X|y|person)((?:_\w+)?\.npy)")


def of(path: Path, labels: str | None) -> list[Path]:
    """Return the files beside `path` that its reader opens too."""
    suffix, found = path.suffix.lower(), []
    if suffix == ".npy":
        return list(label_arrays(path).values())
    if suffix == ".vhdr":
        found += [*brainvision_files(path), path.with_suffix(".eeg"), path.with_suffix(".vmrk")]
    elif suffix == ".set":  # a renamed .set may still name its old data file
        own = path.with_suffix(".fdt")
        found += [own] if own.is_file() else sorted(path.parent.glob("*.fdt"))
    elif suffix == ".fif":
        parts = re.sub(r"_split-\d+.*", "_split-*", glob.escape(path.stem))
        found += sorted(path.parent.glob(f"{parts}.fif" if "_split-" in parts else f"{parts}-[0-9]*.fif"))
    if suffix in (".gdf", ".edf", ".bdf", ".fif", ".vhdr", ".set"):
        found += label_files(path, labels)
    found += filter(None, [mne_events(path), event_table(path), hypnogram(path)])
    if root := bids_root(path):
        for folder in path.absolute().parents[: len(path.absolute().relative_to(root).parts)]:
            found += sorted([*folder.glob("*.tsv"), *folder.glob("*.json")])
    return [file for file in found if file.is_file()]


def brainvision_files(header: Path) -> list[Path]:
    """Return the data and marker files that a `.vhdr` names."""
    with header.open(encoding="utf-8", errors="replace") as file:
        names = re.findall(r"^(?:DataFile|MarkerFile)=(.+)$", file.read(2**16), re.MULTILINE)
    return [header.parent / name.strip() for name in names]


def label_files(path: Path, labels: str | None) -> list[Path]:
    """Return the places where a competition file's true labels may be; `labels` is `data.labels`."""
    if labels is None:
        return [path.parent / folder / f"{path.stem}.mat" for folder in _LABEL_FOLDERS]
    given = Path(labels).expanduser()
    return [given if given.suffix.lower() == ".mat" else given / f"{path.stem}.mat"]


def is_one(path: Path) -> bool:
    """Tell a file of labels or events, such as `y_test.npy` or `a-eve.fif`, from a recording."""
    if match := _ARRAY.fullmatch(path.name):
        return match[1] != "X"
    name = path.name.lower()
    if name.endswith("events.csv"):  # `oddball_events.csv` may be a recording, unless it has one beside it
        beside = path.parent.glob(glob.escape(path.name[: -len("_events.csv")]) + "*")
        return any(other != path and event_table(other) == path for other in beside)
    return bool(_HYPNOGRAM.fullmatch(name)) or name.endswith(tuple(map(str.lower, _MNE_EVENTS + _TABLES)))


def mne_events(path: Path) -> Path | None:
    """Return the file of events or annotations that MNE wrote for a recording, if there is one."""
    return _beside(path, _MNE_EVENTS)


def event_table(path: Path) -> Path | None:
    """Return the table of events beside a recording. In a BIDS tree, MNE-BIDS reads that."""
    return None if bids_root(path) else _beside(path, _TABLES)


def hypnogram(path: Path) -> Path | None:
    """Return the file of sleep stages beside a recording: `NAME-Hypnogram.edf` for `NAME-PSG.edf`."""
    own = re.sub(r"([-_](psg|raw|eeg))?\.\w+(\.gz)?$", "", path.name.casefold())
    # In Sleep-EDF, the last letter names who scored the night.
    same = re.escape(own[:-1]) + "." if re.fullmatch(r"s[ct]\d{4}[a-z]0", own) else re.escape(own)
    found = [
        file
        for name, file in _hypnograms(path.parent.absolute(), path.parent.stat().st_mtime_ns)
        if re.fullmatch(same, name) and file.name != path.name
    ]
    if len({file.stem for file in found}) > 1:
        raise DataError(f"{path.name} has several hypnograms: {', '.join(f.name for f in found)}. Keep one.")
    return min(found, key=lambda file: file.suffix.lower() != ".edf", default=None)


@functools.lru_cache(maxsize=64)
def _hypnograms(folder: Path, version: int) -> list[tuple[str, Path]]:
    matches = ((_HYPNOGRAM.fullmatch(file.name), file) for file in sorted(folder.iterdir()))
    return [(match[1].casefold(), file) for match, file in matches if match]


def participants(path: Path) -> Path | None:
    """Return the nearest `participants.tsv`, as far up as a BIDS tree has it."""
    folders = path.absolute().parents[:4]
    tables = (folder / f"participants.{ending}" for folder in folders for ending in ("tsv", "csv"))
    return next(filter(Path.is_file, tables), None)


def bids_events(path: Path) -> Path | None:
    """Return the table of events beside a recording, in a BIDS tree too."""
    return _beside(path, _TABLES)


def _beside(path: Path, endings: tuple[str, ...]) -> Path | None:
    whole = re.sub(r"\.\w+(\.gz)?$", "", path.name)
    stems = dict.fromkeys([whole, re.sub(r"[-_](raw|i?eeg)$", "", whole, flags=re.IGNORECASE)])
    spelt = [form for ending in endings for form in (ending, ending.upper(), ending[:2].upper() + ending[2:])]
    return next((file for s in stems for end in spelt if (file := path.with_name(s + end)).is_file()), None)


def label_arrays(path: Path) -> dict[str, Path]:
    """Return the label and subject files beside `X_NAME.npy`, by role."""
    match = _ARRAY.fullmatch(path.name)
    roles = {"y": "y", "subject": "person"} if match and match[1] == "X" else {}
    beside = {role: path.with_name(prefix + path.name[1:]) for role, prefix in roles.items()}
    return {role: file for role, file in beside.items() if file.is_file()}


def bids_root(path: Path) -> Path | None:
    """Return the root of the BIDS tree that a recording lies in, if it does."""
    if not re.match(r"sub-.+_i?eeg\.", path.name):
        return None
    above = path.absolute().parents[2:4]
    return next((folder for folder in above if (folder / "dataset_description.json").is_file()), None)
