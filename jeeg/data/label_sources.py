"""Look up `data.target` or `data.label_from` outside the recording: in its events, its path or a table.

A channel, column or variable of that name is found earlier, by the reader of the file.
"""

import functools
import re
from pathlib import Path

import numpy as np

from jeeg.data import file_names
from jeeg.data.readers import channel_roles, event_files, sidecars
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError, suggest
from jeeg.trials import as_text

# The columns that tell which recording a row of a table is about, in lower case and without punctuation.
_ID_COLUMNS = {
    "file": ("file", "filename", "path", "recording"),
    "subject": ("participantid", "subject", "subjectid", "participant", "patient", "patientid", "sub", "id"),
    "session": ("session", "sessionid", "ses"),
}
_MAX_TARGET_CORRELATION = 0.999  # a channel above this is a copy of the target
_CORRELATION_SAMPLES = 20_000


def attach(recording: Recording, reading: Reading) -> None:
    """Set a recording's `target` or `label`, if `data.target` or `data.label_from` asks for one.

    The value comes from the first of: the file itself, a field of its events, its path, and
    `data.table` or `participants.tsv`. Where labels are optional, a value that is missing is left empty.
    """
    settings = reading.settings
    if settings.marker and recording.has_fixed_labels and reading.purpose.strict_settings:
        reading.warn(f"data.marker has no effect on {recording.origin}, which has only its labels.")
    name = settings.target or settings.label_from
    if not name:
        return
    if recording.target_signal is not None:
        _exclude_copies_of_target(recording, recording.target_signal.ravel(), reading)
        return
    if recording.target is not None or recording.label is not None:
        return
    if settings.target and not settings.table:
        recording.target = _from_event_table(recording, name, reading)
        if recording.target is not None:
            return

    cells, inverse = np.unique(_from_path_or_table(recording, name, reading), return_inverse=True)
    if settings.label_from:
        recording.label = np.array([event_files.normalize_code(cell) for cell in cells], str)[inverse]
        return
    try:
        requirement = f"The {name} of {recording.origin} must be a number"
        numbers = event_files.parse_numbers(cells.tolist(), requirement)[inverse]
    except DataError as error:
        raise DataError(f"{error} For classes, set data.label_from={name} instead of data.target.") from None
    is_per_sample = recording.ids_per_sample and reading.slides_over(recording) and len(numbers) > 1
    if is_per_sample:
        recording.target_signal = numbers
    else:
        recording.target = numbers


def _exclude_copies_of_target(recording: Recording, target: np.ndarray, reading: Reading) -> None:
    """Exclude channels that are the target under another name or in another unit, which would leak it."""
    stride = 1 + len(target) // _CORRELATION_SAMPLES
    samples = np.flatnonzero(np.isfinite(target))[::stride]
    if len(samples) <= 2:
        return
    for i, channel_type in enumerate(recording.ch_types):
        if channel_type == "other":
            continue
        channel = recording.signals[..., i, :].ravel()
        if channel_roles.abs_correlation(target[samples], channel[samples]) > _MAX_TARGET_CORRELATION:
            channel_roles.exclude_channel(recording, i)
            reading.warn(f"{recording.ch_names[i]} repeats data.target, so it is not treated as EEG.")


def _from_event_table(recording: Recording, name: str, reading: Reading) -> np.ndarray | None:
    """Return each event's value in a field of the events, such as BIDS's `response_time`."""
    tables = [table for table in recording.event_tables if table.has_field(name)]
    sfreq = recording.sfreq or reading.settings.sfreq
    if not tables or not sfreq or not recording.continuous:
        return None
    table = tables[-1]
    cells = np.asarray(table.field(name)).tolist()
    values = event_files.parse_numbers(cells, f"{name} in the events of {recording.origin} must hold numbers")
    known = np.isfinite(values)
    samples, _ = recording.samples(table.onsets[known], sfreq)
    value_at = dict(zip(samples.tolist(), values[known], strict=True))

    def value_near(onset: int) -> float:
        """Allow for an onset that was rounded the other way."""
        return next((value_at[i] for i in (onset, onset - 1, onset + 1) if i in value_at), np.nan)

    return np.fromiter(map(value_near, recording.onsets), float)


def _from_path_or_table(recording: Recording, name: str, reading: Reading) -> np.ndarray:
    if not reading.settings.table:
        values = _from_path(recording, name, reading)
        if values is not None:
            return values
    try:
        return _from_table(recording, name, reading)
    except DataError:
        if reading.purpose.requires_labels:
            raise
        return np.array([""])


def _ids(recording: Recording, key: str, reading: Reading) -> np.ndarray:
    """Return the `subject` or `session`: one value, one per event, or one per sample if windows slide."""
    if reading.slides_over(recording) and key in recording.ids_per_sample:
        return recording.ids_per_sample[key]
    return as_text(recording.subject if key == "subject" else recording.session)


def _from_path(recording: Recording, name: str, reading: Reading) -> np.ndarray | None:
    if name in ("subject", "session"):
        return _ids(recording, name, reading)
    if recording.path is None:
        return None
    path = recording.path.absolute()
    if name == "file":
        return np.array([file_names.stem(path)])
    if name == "folder":
        return np.array([path.parent.name])
    if name == "task" and (match := re.search(r"(?:^|_)task-([^\W_]+)", path.name)):
        return np.array([match[1]])
    return None


def _from_table(recording: Recording, name: str, reading: Reading) -> np.ndarray:
    """Return the table's cell for each of the recording's (subject, session) pairs; '' where it has none."""
    file = _find_table(recording, name, reading)
    values, id_columns = _read_table(file, name, reading)
    reading.note(f"{name} comes from {file.name}, by {' and '.join(id_columns)}.")

    @functools.cache
    def look_up(subject: str, session: str) -> str:
        matches = set()
        for row, value in enumerate(values):
            if not value:
                continue
            row_ids = {key: event_files.normalize_code(cells[row]) for key, cells in id_columns.items()}
            if _row_matches(row_ids, recording, subject, session):
                matches.add(value)
        described = f"{recording.origin} (subject {subject})" if "subject" in id_columns else recording.origin
        if len(matches) > 1:
            raise DataError(
                f"{file.name} has several values of {name} for {described}: "
                f"{', '.join(sorted(matches)[:5])}. Tell its rows apart by a column named session or file."
            )
        if not matches and reading.purpose.requires_labels:
            reading.warn(f"{file.name} has no {name} for {described}, which is left out.")
        return matches.pop() if matches else ""

    subjects, sessions = np.broadcast_arrays(
        _ids(recording, "subject", reading), _ids(recording, "session", reading)
    )
    return np.array(list(map(look_up, subjects.tolist(), sessions.tolist())), str)


def _config_key(reading: Reading) -> str:
    return "data.target" if reading.settings.target else "data.label_from"


def _find_table(recording: Recording, name: str, reading: Reading) -> Path:
    if reading.settings.table:
        file = Path(reading.settings.table).expanduser()
        if not file.is_file():
            raise DataError(f"There is no file {file}, which data.table names.")
        return file
    if recording.path and (participants := sidecars.participants_table(recording.path)):
        return participants
    message = (
        f"{_config_key(reading)} is '{name}', but {recording.origin} has no channel, column or variable of "
        "that name, and no participants.tsv. Name a table with data.table."
    )
    hint = suggest(name, recording.ch_names)
    raise DataError(f"{message} {hint}" if hint.startswith("Did") else message)


def _read_table(file: Path, name: str, reading: Reading) -> tuple[list[str], dict[str, list[str]]]:
    """Return the column `name`, and the columns that identify each row, by their key in `_ID_COLUMNS`."""
    wanted = name.casefold()
    if file not in reading.tables:
        columns = event_files.read_columns(file, reading, wanted)
        if not columns:  # read it anyway, so that the error can suggest a column
            id_names = [heading for headings in _ID_COLUMNS.values() for heading in headings]
            columns = event_files.read_columns(file, reading, "participant_id", *id_names)
        reading.tables[file] = columns
    columns = reading.tables[file]
    if wanted not in columns:
        raise DataError(
            f"{_config_key(reading)} is '{name}', but {file} has no such column. {suggest(name, columns)}"
        )
    if reading.settings.target:
        _check_commas(columns[wanted], file)

    others = {re.sub(r"[\W_]", "", heading): cells for heading, cells in columns.items() if heading != wanted}
    id_columns = {}
    for key, headings in _ID_COLUMNS.items():
        present = [heading for heading in headings if heading in others]
        if present:
            id_columns[key] = others[present[0]]
    if not id_columns:
        raise DataError(
            f"{file} needs a column named subject, session or file, to match its rows to recordings."
        )
    if "file" in id_columns:  # the file settles the subject and the session too
        id_columns = {"file": id_columns["file"]}
    return columns[wanted], id_columns


def _check_commas(cells: list[str], file: Path) -> None:
    """Refuse numbers such as `1,250`, unless another cell shows that the comma is a decimal mark."""
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma):
        raise DataError(
            f"The comma of '{with_comma[0]}' in {file.name} may mark thousands or decimals. Remove it, or "
            "use a decimal point."
        )


def _row_matches(row_ids: dict[str, str], recording: Recording, subject: str, session: str) -> bool:
    if "file" in row_ids:
        return _names_file(row_ids["file"], recording)
    if "subject" in row_ids and not _names_subject(row_ids["subject"], subject):
        return False
    row_session = row_ids.get("session")
    return not row_session or file_names.same_id(row_session, session)  # an empty cell is any session


def _names_subject(cell: str, subject: str) -> bool:
    if file_names.same_id(cell, subject):
        return True
    # `P01` and `subject_1` are read as they would be in a file's name.
    return bool(cell) and file_names.identify(Path(f"{cell}.x")).subject == subject


def _names_file(cell: str, recording: Recording) -> bool:
    """Return whether a cell is the end of the recording's path, with or without the extension."""
    if not cell:
        return False
    path = recording.path.absolute() if recording.path else Path(recording.origin)
    ending = "/" + cell.replace("\\", "/").removeprefix("./").lstrip("/").casefold()
    spellings = (path, path.with_suffix(""), path.with_name(file_names.stem(path)))
    return any(f"/{spelling.as_posix()}".casefold().endswith(ending) for spelling in spellings)
