"""Recognise files whose content has not been fetched, as in a partial DataLad or Git LFS clone."""

import os
import re
import shlex
from collections.abc import Iterable
from pathlib import Path

from jeeg.data import file_names
from jeeg.data.readers import formats, sidecars
from jeeg.errors import DataError

_MAX_POINTER_BYTES = 1024
# How a file that stands in for the content begins, and the command that fetches the content.
_POINTERS = {b"/annex/objects/": "datalad get", b"version https://git-lfs": "git lfs pull --include"}


def fetch_command(path: Path) -> str | None:
    """Return the command that fetches a file's content, or None if the content is there."""
    if not path.exists():
        return "datalad get" if path.is_symlink() else None
    if not path.is_file() or path.stat().st_size > _MAX_POINTER_BYTES:
        return None
    content = path.read_bytes()
    return next((command for start, command in _POINTERS.items() if content.startswith(start)), None)


def check_fetched(paths: Iterable[Path]) -> None:
    """Raise a `DataError` that says how to fetch the first file whose content is missing."""
    for path in paths:
        if command := fetch_command(path):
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
    return bool(formats.header_file(link) or sidecars.is_sidecar(link) or link.name.endswith("_channels.tsv"))
