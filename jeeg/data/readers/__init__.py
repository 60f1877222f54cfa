"""Read a file of any supported format as `Recording`s.

`formats.FORMATS` names the module that reads each suffix: `mne_files`, `arrays`, `text` or `xdf`. The other
modules are their parts, except for `moabb_sets`, `mne_objects` and `simulated`, whose sources are not files.
"""

import importlib
from collections.abc import Iterator
from pathlib import Path

from jeeg.data.readers import formats, sidecars
from jeeg.data.recording import NoRecordingError, Reading, Recording
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError, JeegError, explain_memory_errors, is_system_error

_MAX_CAUSE_LENGTH = 300  # characters of a library's error that a message quotes


def read(path: Path, reading: Reading, *, skip_non_eeg: bool = False) -> Iterator[Recording]:
    """Read a file, and the event table or hypnogram beside it.

    Args:
        path: A file with a suffix in `formats.FORMATS`.
        reading: The settings, and where guesses and warnings are noted.
        skip_non_eeg: Whether a file that holds something other than a recording, such as MNE's covariance,
            gets a note instead of an error.

    Yields:
        Each recording of the file. Most files have one.

    Raises:
        DataError: If the format is unknown, or the file is damaged or too large.
    """
    event_table = sidecars.event_table(path)
    reading.marker_needed = reading.purpose.strict_settings and event_table is None
    try:
        for recording in _read_format(path, reading):
            if recording.continuous:
                _add_sidecar_events(recording, path, event_table, reading)
            recording.path = path
            yield recording
    except NoRecordingError as error:
        if not skip_non_eeg:
            raise
        reading.note(f"{error} It was skipped.")


def files_opened(path: Path, settings: DataSettings) -> list[Path]:
    """Return every file that reading `path` opens. Their digests are stored, so the order must not change."""
    if formats.is_folder_recording(path):
        files = sorted(file for file in path.glob("[!.]*") if file.is_file())
    else:
        files = [path]
    file_format = formats.format_of(path)
    candidates = []
    if file_format and file_format.find_sidecars:
        candidates += file_format.find_sidecars(path, settings)
    if formats.suffix_of(path) != ".npy":  # its stored digests cover only the arrays
        candidates += sidecars.of_any_format(path)
    files += [file for file in candidates if file.is_file()]
    if (settings.target or settings.label_from) and (participants := sidecars.participants_table(path)):
        files.append(participants)
    return files


def _read_format(path: Path, reading: Reading) -> Iterator[Recording]:
    """Call the format's reader. Whatever a library raises for a damaged file becomes a `DataError`."""
    file_format = formats.format_of(path)
    if file_format is None:
        header = formats.header_file(path)
        advice = (
            f"Give its header file, {header.name}." if header else f"jeeg reads {formats.list_suffixes()}."
        )
        raise DataError(f"{path.name} is not a file that jeeg can read. {advice}")
    size = path.stat().st_size
    if size == 0 and not formats.is_folder_recording(path):
        raise DataError(f"{path} is empty.")
    reading.check_size(size, path.name)
    reader = importlib.import_module(file_format.reader, package=__name__)
    try:
        with explain_memory_errors(f"read {path}"):
            yield from reader.read(path, reading)
    except (JeegError, PermissionError):
        raise
    except FileNotFoundError as error:
        missing = error.filename or error
        raise DataError(f"{path.name} needs another file, which is missing: {missing}") from error
    except ImportError as error:
        raise DataError(
            f"Reading {path.name} needs a package that is missing ({error}). Install it."
        ) from error
    except Exception as error:
        cause = " ".join(str(error).split())[:_MAX_CAUSE_LENGTH] or type(error).__name__
        if is_system_error(error):
            raise DataError(
                f"The system could not read {path} ({cause}). Check its disk or connection, and try again."
            ) from error
        suffix = formats.suffix_of(path)
        raise DataError(f"{path} is damaged, truncated or not a {suffix} file ({cause}).") from error


def _add_sidecar_events(recording: Recording, path: Path, event_table: Path | None, reading: Reading) -> None:
    if event_table:
        from jeeg.data.readers import event_files

        event_files.apply_event_table(recording, event_table, reading)
    if hypnogram := sidecars.hypnogram(path):
        from jeeg.data.readers import hypnograms

        hypnograms.apply_hypnogram(recording, path, hypnogram, reading)
