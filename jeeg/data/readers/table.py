"""CSV and text exports with a row for each sample: those of headsets, and plain tables."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np

from jeeg.data import channel_types, device_layouts, electrodes, triggers
from jeeg.data.readers import timestamps
from jeeg.data.readers.delimited import Table, read_table
from jeeg.data.recording import Reading, Recording, numbered
from jeeg.errors import DataError

_STATED_RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|sfreq|\bfs)\W{0,4}(?:eeg_)?(\d+(?:[.,]\d+(?![\d.,]*\w*:))?)",
    re.IGNORECASE,
)


def parse(lines: Iterator[str], name: str, reading: Reading) -> Recording:
    """Read a table's signals, events and rate."""
    table = read_table(lines, name)
    steps = np.diff(table.line_numbers)
    if table.cells.shape[1] == 1 and len(steps) and (gaps := np.count_nonzero(steps > np.median(steps))):
        reading.count("Empty lines in one-column files that were skipped, and not taken as samples", gaps)
    if board := _board(bare := _bare(table), reading):
        table = bare
    names = table.names or list(numbered(table.cells.shape[1]))
    verdicts = _verdicts(table, names, board, reading)
    found: dict[str, list[int]] = {}
    for i, verdict in enumerate(verdicts):
        found.setdefault("eeg" if verdict.role == "eog" else verdict.role, []).append(i)
    if "eeg" not in found:
        raise DataError(f"{name} has no column of EEG. Its columns are: {', '.join(names)}.")
    columns = found["eeg"]
    if ignored := [each or f"column {i + 1}" for i, each in enumerate(names) if i not in columns]:
        reading.guess("channels", f"Columns that are not taken for EEG: {', '.join(dict.fromkeys(ignored))}.")
    ch_names = [names[i] for i in columns] if table.names else list(board.ch_names if board else ())
    if twice := [each for each in ch_names if ch_names.count(each) > 1]:
        raise DataError(f"{name} has more than one column named {twice[0]}.")
    signals = np.stack([table.numbers(i, strict=True) for i in columns])

    layout = None if reading.settings.marker else device_layouts.of(names)
    marks = [
        triggers.Line(
            names[i],
            _marker(table, i, device_layouts.of(names), reading),
            "layout"
            if board or (layout and device_layouts.plain(names[i]) in layout.markers)
            else "values"
            if verdicts[i].by_values
            else "name",
        )
        for i in found.get("marker", [])
    ]
    sampled = ~_event_rows(table, signals, found.get("marker", []))
    recording = Recording(name, signals if sampled.all() else signals[:, sampled], None, ch_names)
    recording.take_verdicts([verdicts[i] for i in columns])
    recording.units = [channel_types.name_and_unit(names[i])[1] for i in columns]
    if sampled.all() and (firsts := _as_trials(recording, table, found, reading)) is not None:
        rows = firsts
    elif sampled.all():
        (rows, recording.events), used = triggers.combined(marks, name, reading)
        recording.onsets = rows
        triggers.note_ends(recording, used, rows, recording.events)
        triggers.leave_out_echoes(recording, used)
    else:
        (rows, recording.events), _ = triggers.combined(marks, name, reading)
        recording.onsets = np.cumsum(sampled)[rows] - sampled[rows]  # the next sample
    _add_time(recording, table, found.get("time", []), sampled, board, reading)
    for key in ("subject", "session"):
        if key in found and recording.continuous and reading.settings.windows:
            recording.set_owners(key, table.text(found[key][0])[sampled])
        elif key in found and len(recording.events):
            setattr(recording, key, table.text(found[key][0])[rows])
    if (column := _wanted(names, reading)) is not None:
        _add_values(recording, table, column, sampled, rows, reading)
    return recording


def _wanted(names: list[str], reading: Reading) -> int | None:
    """Find the column that `data.target` or `data.label_from` names."""
    wanted = reading.settings.target or reading.settings.label_from
    keys = [electrodes.key(name) for name in names]
    return keys.index(electrodes.key(wanted)) if wanted and electrodes.key(wanted) in keys else None


def _add_values(
    recording: Recording, table: Table, column: int, sampled: np.ndarray, rows: np.ndarray, reading: Reading
) -> None:
    if reading.settings.label_from:
        text = table.text(column)
        recording.label = text[sampled] if reading.slides(recording) else text[rows]
        return
    values = table.numbers(column)
    if np.isnan(values).all() and (table.text(column) != "").any():
        raise DataError(
            f"The column {reading.settings.target} of {table.origin} holds text, and data.target needs "
            "numbers. For classes, name it with data.label_from instead."
        )
    if (
        recording.continuous
        and len(rows) > 1
        and np.isfinite(values[rows]).sum() == np.isfinite(values).sum()
    ):
        recording.target = values[rows]  # a number beside each event
    else:
        recording.trace = values[sampled].reshape(recording.signals[..., 0, :].shape)


def _bare(table: Table) -> Table:
    """Take off what pandas and spreadsheets add to a table without names: numbers for them, empty columns."""
    if not all(re.fullmatch(r"(ch\d+)?", name) for name in table.names) or "ch0" not in (
        table.names or ["ch0"]
    ):
        return table
    filled = [i for i in table.cells if table.cells[i].notna().any() and table.names[i : i + 1] != [""]]
    cells = table.cells.iloc[:, min(filled, default=0) : max(filled, default=0) + 1]
    return dataclasses.replace(table, cells=cells.set_axis(range(cells.shape[1]), axis=1), names=[])


def _board(table: Table, reading: Reading) -> device_layouts.Board | None:
    boards = [board for board in device_layouts.BOARDS if board.columns == table.cells.shape[1]]
    if table.names or not boards or "openbci" in table.preamble.lower():
        return None
    times, marker = (table.numbers(boards[0].columns - back) for back in (2, 1))
    if not np.mean((times > 1e9) & (times < 4e9)) > 0.9 or np.mean(np.nan_to_num(marker) == 0) < 0.5:
        return None
    if len(boards) > 1 and not reading.settings.channels and reading.like is None:
        ways = " or ".join(f"a {b.name} (data.channels={','.join(numbered(len(b.eeg)))})" for b in boards)
        raise DataError(f"{table.origin} is laid out as BrainFlow's files are, but could be from {ways}.")
    board = max(boards, key=lambda board: len(board.eeg))
    reading.guess(
        "channels",
        f"The columns are those of BrainFlow's {' or '.join(b.name for b in boards)}: EEG in "
        f"{board.eeg.start + 1} to {board.eeg.stop}, then at the end the time and the marker.",
    )
    return board


def _verdicts(
    table: Table, names: list[str], board: device_layouts.Board | None, reading: Reading
) -> list[channel_types.Verdict]:
    count, settings = len(names), reading.settings
    if board:
        ends: dict[int, channel_types.Role] = {count - 2: "time", count - 1: "marker"}
        verdicts = [
            channel_types.Verdict("eeg" if i in board.eeg else ends.get(i, "other")) for i in range(count)
        ]
    elif not table.names and "openbci" in table.preamble.lower():
        eeg = max((n for n in device_layouts.OPENBCI_CHANNELS if n + 4 <= count), default=count - 1)
        verdicts = [channel_types.Verdict("eeg" if 1 <= i <= eeg else "other") for i in range(count)]
    else:
        values = [table.numbers(i) for i in range(count)]
        verdicts = channel_types.judge([name or "unnamed" for name in names], values, table=True)
        for i, verdict in enumerate(verdicts):
            if verdict.by_values and verdict.role == "other":
                if np.isnan(values[i]).all() and 0 < table.cells[i].nunique() <= 32:
                    verdicts[i] = channel_types.Verdict("marker", by_values=True)  # words
                elif 1e9 < values[i][0] < 4e9 and not table.names:
                    verdicts[i] = channel_types.Verdict("time")
    asked = [*(settings.channels or ()), *(settings.reference or ())]
    asked += () if reading.like is None else reading.like.ch_names
    for i, name in enumerate(table.names):
        if electrodes.key(name) in map(electrodes.key, asked) and verdicts[i].role != "eog":
            verdicts[i] = (
                channel_types.Verdict("eeg")
                if verdicts[i].role == "other" or verdicts[i].by_values
                else verdicts[i]
            )
    if (column := _wanted(names, reading)) is not None and verdicts[column].role not in (
        "subject",
        "session",
    ):
        verdicts[column] = channel_types.Verdict("other")
    marker = settings.marker
    if marker and (reading.marker_needed or electrodes.key(marker) in map(electrodes.key, names)):
        verdicts = [
            channel_types.Verdict("other") if verdict.role == "marker" else verdict for verdict in verdicts
        ]
        verdicts[electrodes.find([marker], names, table.origin)[0]] = channel_types.Verdict("marker")
    return verdicts


def _marker(table: Table, column: int, layout: device_layouts.Layout | None, reading: Reading) -> np.ndarray:
    values, text = table.numbers(column), table.text(column)
    if (text[np.isnan(values)] == "").all():
        ends = [
            table.numbers(i)
            for i, name in enumerate(table.names)
            if layout and device_layouts.plain(name) in layout.ends
        ]
        return np.where(ends[0] < 0, np.nan, values) if ends else values
    own = [word for word in set(text.tolist()) if layout and word.casefold().startswith(layout.no_events)]
    if own := [word for word in own if not reading.names_event(word)]:
        reading.guess(
            "events",
            "The device's own messages, such as blinks, are no events unless data.events names them.",
        )
    return np.where((values == 0) | np.isin(text, own), "", text)


def _event_rows(table: Table, signals: np.ndarray, markers: list[int]) -> np.ndarray:
    """Mark the rows that hold a message and no sample. One with a mere number is a sample that was lost."""
    rows = np.isnan(signals).all(axis=0)
    if not rows.any() or rows.all():
        return np.zeros(len(rows), bool)
    return rows & np.any([np.isnan(table.numbers(i)) & (table.text(i) != "") for i in markers], axis=0)


def _as_trials(
    recording: Recording, table: Table, found: dict[str, list[int]], reading: Reading
) -> np.ndarray | None:
    """Cut a table whose rows carry a trial number and that trial's label. Return each trial's first row."""
    if "trial" not in found:
        return None
    number = table.text(found["trial"][0])
    starts = np.flatnonzero(np.r_[True, number[1:] != number[:-1]])
    lengths = np.diff(starts, append=len(number))
    filled = {i: text for i in found.get("marker", []) if not np.isin(text := table.text(i), ("", "0")).all()}
    steady = {
        i: text[starts] for i, text in filled.items() if (text == np.repeat(text[starts], lengths)).all()
    }
    if len(starts) < 2 or (filled and not steady):
        return None
    labels = next(iter(steady.values()), np.full(len(starts), ""))
    options = [table.names[i] for i in steady]
    if not all(triggers.alike((starts, labels), (starts, other)) for other in steady.values()):
        raise DataError(
            f"The labels of {table.origin} could be those of {' or of '.join(options)}, which differ. Choose "
            f"with data.marker, as in data.marker={options[0]}."
        )
    if options and not reading.settings.marker:
        reading.guess("marker", f"Labels come from {options[0]}. data.marker can say otherwise.")
    if lengths.min() < lengths.max() and reading.slides(recording):
        recording.set_trials(starts, labels)
        return starts
    if lengths.min() < lengths.max():
        recording.onsets, recording.events = starts[labels != ""], labels[labels != ""]
        return recording.onsets
    recording.signals = recording.signals.reshape(len(recording.signals), len(starts), -1).swapaxes(0, 1)
    recording.events = labels
    if "time" in found and len(firsts := np.unique(table.numbers(found["time"][0])[starts])) == 1:
        recording.tmin = float(firsts[0]) if abs(firsts[0]) < 10 else 0.0  # seconds from the event
    return starts


def _add_time(
    recording: Recording,
    table: Table,
    columns: list[int],
    sampled: np.ndarray,
    board: device_layouts.Board | None,
    reading: Reading,
) -> None:
    """Set the rate (from a comment, else `data.sfreq`, else the time stamps), and the pauses."""
    if stated := _STATED_RATE.search(table.preamble):
        recording.sfreq = float(stated[1].replace(",", ".")) or None
    given = recording.sfreq or (reading.settings.sfreq if reading.like is None else None)
    for column in columns:
        times, in_seconds = table.times(column)
        times = times[sampled]
        if (pace := timestamps.pace(times)) is None:
            continue
        unit = (
            1
            if in_seconds
            else timestamps.per_second("".join(table.names[column : column + 1]), times, pace.step)
        )
        rate = unit / pace.step if unit else given
        if rate and recording.continuous and not recording.joined:
            recording.breaks = [(at, lost / pace.step / rate) for at, lost in pace.breaks]
        if rate and not given:
            if rate < timestamps.SLOWEST:
                raise DataError(
                    f"The time stamps of {table.origin} give {rate:.3g} rows a second, too few for raw "
                    "EEG. Record every sample (in Mind Monitor, the interval 'Constant'), or if the time "
                    "stamps are wrong, set data.sfreq."
                )
            recording.sfreq = timestamps.rounded(rate)
            if board and abs(rate / board.sfreq - 1) < 0.05 and recording.sfreq not in timestamps.USUAL_RATES:
                recording.sfreq = float(board.sfreq)
            reading.guess(
                "sfreq",
                f"The timestamps give a rate of {recording.sfreq:g} Hz. data.sfreq can say otherwise.",
            )
        elif rate and given and abs(rate / given - 1) > 0.05:
            reading.warn(
                f"The rate is taken as {given:g} Hz, but the timestamps give {timestamps.rounded(rate):g} Hz."
            )
        if rate:
            return
    if board and not given:
        recording.sfreq = float(board.sfreq)
        reading.guess("sfreq", f"The rate is taken as the board's usual {board.sfreq:g} Hz (data.sfreq).")
