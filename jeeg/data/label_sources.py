"""Find what `data.target` or `data.label_from` names, where the recording itself does not hold it."""

import functools
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jeeg.data import file_names
from jeeg.data.readers import event_files, sidecars
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError, suggest
from jeeg.trials import as_text

_KEYS = {
    "file": ("file", "filename", "path", "recording"),
    "subject": ("participantid", "subject", "subjectid", "participant", "patient", "patientid", "sub", "id"),
    "session": ("session", "sessionid", "ses"),
}
_ECHO = 0.999  # the correlation of a channel that repeats the target


def attach(recording: Recording, reading: Reading) -> None:
    """Give a recording its `target` or its `label`. For a prediction it may stay without."""
    settings = reading.settings
    if not (name := settings.target or settings.label_from):
        return
    if recording.trace is not None:
        _leave_out_copies(recording, recording.trace.ravel(), reading)
    if any(held is not None for held in (recording.trace, recording.target, recording.label)):
        return
    if settings.target and not settings.table and _from_events(recording, name, reading):
        return
    if (values := _from_path(recording, name, reading)) is None:
        try:
            values = _from_table(recording, name, reading)
        except DataError:
            if not reading.lenient:
                raise
            values = np.array([""])
    distinct, inverse = np.unique(values, return_inverse=True)
    if settings.label_from:
        recording.label = np.array([event_files.plain_code(value) for value in distinct], str)[inverse]
        return
    try:
        numbers = event_files.numbers(distinct.tolist(), f"The {name} of {recording.origin} must be a number")
    except DataError as error:
        raise DataError(f"{error} For classes, set data.label_from={name} instead of data.target.") from None
    numbers = numbers[inverse]
    if recording.owners and reading.slides(recording) and len(numbers) > 1:
        recording.trace = numbers
    else:
        recording.target = numbers


def _leave_out_copies(recording: Recording, trace: np.ndarray, reading: Reading) -> None:
    """A channel that is the target under another name, or in another unit, would give it away."""
    at = np.flatnonzero(np.isfinite(trace))[:: 1 + len(trace) // 20_000]
    for i, kind in enumerate(recording.kinds):
        if kind != "other" and len(at) > 2:
            with np.errstate(all="ignore"):
                same = abs(np.corrcoef(trace[at], recording.signals[..., i, :].ravel()[at])[0, 1]) > _ECHO
            if same:
                recording.kinds = [("other" if j == i else each) for j, each in enumerate(recording.kinds)]
                reading.warn(f"{recording.ch_names[i]} repeats data.target, so it is not taken for EEG.")


def _from_events(recording: Recording, name: str, reading: Reading) -> bool:
    """Take a column of the event table, such as BIDS's `response_time`."""
    file = recording.path and recording.continuous and sidecars.bids_events(recording.path)
    sfreq = recording.sfreq or reading.settings.sfreq
    columns = event_files.read_columns(file, reading, "onset") if file else {}
    if not (file and sfreq and name.casefold() in columns):
        return False
    seconds = event_files.numbers(columns["onset"], f"Each onset in {file.name} must be a number of seconds")
    values = event_files.numbers(columns[name.casefold()], f"{name} in {file.name} must hold numbers")
    known = np.isfinite(seconds) & np.isfinite(values)
    by_sample = dict(zip(recording.samples(seconds[known], sfreq)[0].tolist(), values[known], strict=True))
    near = (
        by_sample.get(at, by_sample.get(at - 1, by_sample.get(at + 1, np.nan))) for at in recording.onsets
    )
    recording.target = np.fromiter(near, float)
    return True


def _owners(recording: Recording, key: str, reading: Reading) -> np.ndarray:
    """Return one subject or session, or one for each event, or for each sample where windows slide."""
    by_sample = reading.slides(recording) and key in recording.owners
    return recording.owners[key] if by_sample else as_text(getattr(recording, key))


def _from_path(recording: Recording, name: str, reading: Reading) -> np.ndarray | None:
    if reading.settings.table:
        return None
    if name in ("subject", "session"):
        return _owners(recording, name, reading)
    if recording.path and name in ("file", "folder", "task"):
        path = recording.path.absolute()
        if name != "task":
            return np.array([file_names.stem(path) if name == "file" else path.parent.name])
        if task := re.search(r"(?:^|_)task-([^\W_]+)", path.name):
            return np.array([task[1]])
    return None


def _from_table(recording: Recording, name: str, reading: Reading) -> np.ndarray:
    settings, wanted = reading.settings, name.casefold()
    key = "data.target" if settings.target else "data.label_from"
    file = Path(settings.table).expanduser() if settings.table else None
    if file and not file.is_file():
        raise DataError(f"There is no file {file}, which data.table names.")
    if not (file := file or (recording.path and sidecars.participants(recording.path))):
        hint = suggest(name, recording.ch_names)
        hint = f" {hint}" if hint.startswith("Did") else ""
        raise DataError(
            f"{key} is '{name}', but {recording.origin} has no channel, column or variable of that name, and "
            f"no participants.tsv. Name a table with data.table.{hint}"
        )
    if file not in reading.tables:
        headings = ["participant_id", *(heading for names in _KEYS.values() for heading in names)]
        reading.tables[file] = event_files.read_columns(file, reading, wanted) or event_files.read_columns(
            file, reading, *headings
        )
    if wanted not in (columns := reading.tables[file]):
        raise DataError(f"{key} is '{name}', but {file} has no such column. {suggest(name, columns)}")
    commas = [cell for cell in columns[wanted] if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell)]
    if settings.target and commas and not any("," in cell and cell not in commas for cell in columns[wanted]):
        raise DataError(
            f"The comma of '{commas[0]}' in {file.name} may mark thousands or decimals. Rewrite it."
        )
    plain = {re.sub(r"[\W_]", "", heading): cells for heading, cells in columns.items() if heading != wanted}
    keys = {
        role: plain[found[0]]
        for role, names in _KEYS.items()
        if (found := [heading for heading in names if heading in plain])
    }
    if not keys:
        raise DataError(f"{file} must say whose each row is, in a column named subject, session or file.")
    if "file" in keys:  # which tells all that the others could
        keys = {"file": keys["file"]}
    reading.say(f"{name} comes from {file.name}, by {' and '.join(keys)}.")
    subject, session = np.broadcast_arrays(*(_owners(recording, k, reading) for k in ("subject", "session")))

    @functools.cache
    def look_up(subject: str, session: str) -> str:
        tests: dict[str, Callable[[str], bool]] = {
            "file": functools.partial(_is_file, recording),
            "subject": lambda cell: file_names.same_id(cell, subject) or _subject_in(cell) == subject,
            "session": lambda cell: not cell or file_names.same_id(cell, session),
        }
        found = {
            value
            for row, value in enumerate(columns[wanted])
            if value and all(tests[role](event_files.plain_code(cells[row])) for role, cells in keys.items())
        }
        whose = recording.origin + f" (subject {subject})" * ("subject" in keys)
        if len(found) > 1:
            raise DataError(
                f"{file.name} has several values of {name} for {whose}: {', '.join(sorted(found)[:5])}. Tell "
                "its rows apart by a column named session or file."
            )
        if not found and not reading.lenient:
            reading.warn(f"{file.name} has no {name} for {whose}, which is left out.")
        return min(found, default="")

    return np.array([look_up(*pair) for pair in zip(subject.tolist(), session.tolist(), strict=True)], str)


def _subject_in(cell: str) -> str | None:
    """Read `P01` or `subject_1` as a file's name is read."""
    return file_names.identify(Path(f"{cell}.x")).subject if cell else None


def _is_file(recording: Recording, cell: str) -> bool:
    path = recording.path.absolute() if recording.path else Path(recording.origin)
    given = "/" + cell.replace("\\", "/").removeprefix("./").lstrip("/").casefold()
    spellings = (path, path.with_suffix(""), path.with_name(file_names.stem(path)))
    return bool(cell) and any(f"/{each.as_posix()}".casefold().endswith(given) for each in spellings)
