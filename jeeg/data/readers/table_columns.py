"""Decide what each column of a text table holds: EEG, markers, time, trial numbers or something else."""

import dataclasses
import re

import numpy as np

from jeeg.data import channel_types, device_layouts, electrodes
from jeeg.data.channel_types import Role, RoleGuess
from jeeg.data.device_layouts import BrainFlowBoard, Layout
from jeeg.data.readers import channel_roles, timestamps
from jeeg.data.readers.delimited import Table
from jeeg.data.recording import Reading, default_ch_names
from jeeg.errors import DataError


@dataclasses.dataclass(frozen=True)
class Columns:
    """A table with the role of each of its columns.

    Attributes:
        names: The header row, or `ch1`, `ch2` and so on if there is none.
        board: The BrainFlow board that wrote the table, if one did.
        target: The index of the column that `data.target` or `data.label_from` names, if there is one.
    """

    table: Table
    names: list[str]
    guesses: list[RoleGuess]
    board: BrainFlowBoard | None
    target: int | None

    @property
    def layout(self) -> Layout | None:
        """The layout of the device that has these column names, if it is a known one."""
        return device_layouts.find_layout(self.names)

    @property
    def has_known_positions(self) -> bool:
        """Whether the roles follow from a device's order of columns, in a table without a header row."""
        return self.board is not None or (not self.table.names and _is_from_openbci(self.table))

    def with_role(self, *roles: Role) -> list[int]:
        """Return the indices of the columns that have one of these roles."""
        return [i for i, guess in enumerate(self.guesses) if guess.role in roles]


def identify_columns(table: Table, reading: Reading) -> Columns:
    """Infer the role of each column, from a known device's layout or else from its name and its values."""
    headerless = _without_added_columns(table)
    board = _find_brainflow_board(headerless, reading)
    if board:
        table = headerless
    names = table.names or list(default_ch_names(table.n_columns))
    if board:
        guesses = _brainflow_roles(board)
    elif not table.names and _is_from_openbci(table):
        guesses = _openbci_roles(table)
    else:
        guesses = _inferred_roles(table, names)
    target = _find_target_column(names, reading)
    return Columns(table, names, _apply_settings(guesses, table, names, target, reading), board, target)


def _is_from_openbci(table: Table) -> bool:
    return "openbci" in table.preamble.lower()


def _without_added_columns(table: Table) -> Table:
    """Undo what pandas or a spreadsheet adds to a table without a header: numbers as names, outer columns."""
    has_numbers_as_names = "ch0" in table.names and all(re.fullmatch(r"(ch\d+)?", n) for n in table.names)
    if table.names and not has_numbers_as_names:
        return table
    unnamed = [i for i, name in enumerate(table.names) if not name]  # such as pandas' index
    original = [i for i in range(table.n_columns) if table.cells[i].notna().any() and i not in unnamed]
    cells = table.cells.iloc[:, min(original, default=0) : max(original, default=0) + 1]
    return dataclasses.replace(table, cells=cells.set_axis(range(cells.shape[1]), axis=1), names=[])


def _find_brainflow_board(table: Table, reading: Reading) -> BrainFlowBoard | None:
    boards = [board for board in device_layouts.BRAINFLOW_BOARDS if board.n_columns == table.n_columns]
    if table.names or not boards or _is_from_openbci(table):
        return None
    has_unix_times = np.mean(timestamps.is_unix_time(table.numbers(table.n_columns - 2))) > 0.9
    marker_is_mostly_zero = np.mean(np.nan_to_num(table.numbers(table.n_columns - 1)) == 0) >= 0.5
    if not (has_unix_times and marker_is_mostly_zero):
        return None
    if len(boards) > 1 and not reading.wanted_channels:
        choices = " or ".join(
            f"a {board.name} (data.channels={','.join(default_ch_names(len(board.eeg_columns)))})"
            for board in boards
        )
        raise DataError(f"{table.origin} looks like a BrainFlow file, but could be from {choices}.")
    widest = max(boards, key=lambda board: len(board.eeg_columns))
    reading.guess(
        "channels",
        f"The columns are those of BrainFlow's {' or '.join(board.name for board in boards)}: EEG in "
        f"{widest.eeg_columns.start + 1} to {widest.eeg_columns.stop}, and the time and the marker in the "
        "last two.",
    )
    return widest


def _brainflow_roles(board: BrainFlowBoard) -> list[RoleGuess]:
    leading = [RoleGuess("eeg" if i in board.eeg_columns else "other") for i in range(board.n_columns - 2)]
    return [*leading, RoleGuess("time"), RoleGuess("marker")]


def _openbci_roles(table: Table) -> list[RoleGuess]:
    """Return the roles in a file of OpenBCI's GUI that has no header row."""
    n_columns = table.n_columns
    stated = re.search(r"number of channels\W*(\d+)", table.preamble, re.IGNORECASE)
    if stated:
        n_channels = int(stated[1])
        if not 0 < n_channels < n_columns:
            raise DataError(
                f"{table.origin} says that it has {n_channels} channels, but has {n_columns} columns."
            )
    else:
        max_channels = n_columns - device_layouts.OPENBCI_MIN_OTHER_COLUMNS
        possible = [n for n in device_layouts.OPENBCI_CHANNEL_COUNTS if n <= max_channels]
        n_channels = max(possible, default=n_columns - 1)
    guesses = [RoleGuess("eeg" if 1 <= i <= n_channels else "other") for i in range(n_columns)]

    # Later versions end in the Unix time, the marker, and the time as text.
    for i in range(n_channels + 1, n_columns - 2):
        times = table.numbers(i)
        is_clock = (timestamps.is_unix_time(times) | timestamps.is_unix_time(times / 1e3)).all()
        if is_clock and np.mean(table.numbers(i + 1) == 0) >= 0.5:
            guesses[i + 1] = RoleGuess("marker")
    return guesses


def _inferred_roles(table: Table, names: list[str]) -> list[RoleGuess]:
    values = [table.numbers(i) for i in range(table.n_columns)]
    guesses = channel_types.infer_roles([name or "unnamed" for name in names], values, is_table=True)
    # `infer_roles` sees only numbers, and cannot tell a clock from a counter.
    for i, guess in enumerate(guesses):
        if guess.role != "other" or not guess.from_values:
            continue
        is_text = np.isnan(values[i]).all()
        if is_text and 0 < table.cells[i].nunique() <= channel_types.MAX_EVENT_CODES:
            guesses[i] = RoleGuess("marker", from_values=True)
        elif not table.names and timestamps.is_unix_time(values[i][0]):
            guesses[i] = RoleGuess("time")
    return guesses


def _find_target_column(names: list[str], reading: Reading) -> int | None:
    wanted = reading.settings.target or reading.settings.label_from
    if not wanted:
        return None
    return next((i for i, name in enumerate(names) if electrodes.key(name) == electrodes.key(wanted)), None)


def _apply_settings(
    guesses: list[RoleGuess], table: Table, names: list[str], target: int | None, reading: Reading
) -> list[RoleGuess]:
    """Override the guesses for the columns that the user, or a trained model, names."""
    settings = reading.settings
    guesses = list(guesses)
    requested = [*(settings.channels or ()), *(settings.reference or ()), *reading.purpose.model_channels]
    for i, name in enumerate(table.names):
        is_weak_guess = guesses[i].role == "other" or guesses[i].from_values
        if is_weak_guess and electrodes.is_among(name, requested):
            guesses[i] = RoleGuess("eeg")
    if target is not None and guesses[target].role not in ("subject", "session"):
        guesses[target] = RoleGuess("other")
    if settings.marker and (reading.marker_needed or electrodes.is_among(settings.marker, names)):
        [marker] = electrodes.find([settings.marker], names, table.origin)
        guesses = channel_roles.with_only_marker(guesses, marker)
    return guesses
