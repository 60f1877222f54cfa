"""Report files whose content has not been fetched, as in a partial DataLad or Git LFS clone."""

import os
import re
import shlex
from collections.abc import Iterable
from pathlib import Path

from jeeg.data import file_names
from jeeg.data.readers import event_sources, formats, sidecars
from jeeg.errors import DataError


def check_fetched(paths: Iterable[Path]) -> None:
    """Raise a `DataError` that says how to fetch the first file whose content is missing."""
    for path in paths:
        if command := sidecars.fetch_command(path):
            raise DataError(
                f"{path.name} only points to its content, which is not there. If the dataset is a clone, "
                f"fetch it with: {command} {shlex.quote(str(path))}. data.subjects limits which files are "
                "needed."
            )


def broken_links_beside(recordings: list[Path]) -> list[Path]:
    """Return the broken links that stand for the samples, events or metadata of these recordings."""
    stems: dict[Path, set[str]] = {}
    for path in recordings:
        stem = re.sub(r"[-_](i?eeg|psg)$", "", file_names.stem(path), flags=re.IGNORECASE)
        stems.setdefault(path.parent, set()).add(stem)
    broken = []
    for folder, in_folder in stems.items():
        prefixes = tuple(stem + mark for stem in in_folder for mark in "._-")
        with os.scandir(folder) as entries:
            links = sorted(Path(entry.path) for entry in entries if entry.is_symlink())
        broken += [link for link in links if link.name.startswith(prefixes) and _is_missing_part(link)]
    return broken


def _is_missing_part(link: Path) -> bool:
    if link.exists():
        return False
    return bool(formats.header_file(link) or sidecars.is_npy_part(link) or event_sources.is_event_file(link))
