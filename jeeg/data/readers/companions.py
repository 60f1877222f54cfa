"""The other files that belong to a recording. The cache hashes them, so nothing heavy is imported here."""

import glob
import re
from pathlib import Path

_LABEL_FOLDERS = (".", "true_labels", "labels", "../true_labels", "../labels")
_ARRAY = re.compile(r"(X|y|person)((?:_\w+)?\.npy)")


def of(path: Path, labels: str | None) -> list[Path]:
    """Return the files beside `path` that its reader opens too."""
    suffix, found = path.suffix.lower(), []
    if suffix == ".npy":
        return list(label_arrays(path).values())
    if suffix == ".vhdr":
        found += [*brainvision_files(path), path.with_suffix(".eeg"), path.with_suffix(".vmrk")]
    elif suffix == ".set":
        found += sorted(path.parent.glob("*.fdt"))
    elif suffix == ".fif":
        found += sorted(path.parent.glob(re.sub(r"_split-\d+.*", "", glob.escape(path.stem)) + "*.fif"))
    if suffix in (".gdf", ".edf", ".bdf", ".fif", ".vhdr", ".set"):
        found += label_files(path, labels)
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


def is_label_array(path: Path) -> bool:
    """Tell `y_test.npy` and `person_test.npy` from `X_test.npy`."""
    match = _ARRAY.fullmatch(path.name)
    return match is not None and match[1] != "X"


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
