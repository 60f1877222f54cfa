"""Find which variable of a NumPy or MATLAB file holds the signals, the labels, the rate and so on."""

import itertools
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jeeg.data import channel_types
from jeeg.data.readers import cell_arrays
from jeeg.data.readers.variables import PICKLED
from jeeg.data.recording import Reading
from jeeg.errors import DataError, suggest
from jeeg.trials import as_text

# For each role, the names that are tried, in order. `data.variables` overrides them.
_USUAL_NAMES = {
    "X": ("x", "data", "eeg", "signal", "signals", "epochs", "trials", "cnt"),
    "y": (
        *("y", "label", "labels", "classlabel", "trig", "trigger", "stim", "marker", "markers"),
        *("events", "target"),
    ),
    "sfreq": (
        *("sfreq", "fs", "srate", "fsample"),
        *("sampling_rate", "samplingrate", "sample_rate", "samplerate"),
    ),
    "ch_names": ("ch_names", "channels", "channel_names", "chan_names", "clab", "electrodes"),
    "subject": ("subject", "subjects", "person"),
    "session": ("session", "sessions"),
    "onsets": ("onsets", "pos", "trial"),  # in samples, for a continuous signal
    "artifacts": ("artifacts",),
    "tmin": ("tmin",),
    "recording": ("recording",),  # these two are each trial's origin, as in `Trials`
    "onset": ("onset",),
}
_MAX_LISTED_VARIABLES = 20


class VariableLookup:
    """The variables of one file, each of which can be taken for at most one role.

    Attributes:
        variables: Each variable by its name.
        path: The file.
        name_of: The name of the variable that has been taken for each role.
        target_variable: The name of the variable that `data.target` or `data.label_from` names, if any.
    """

    def __init__(self, variables: dict[str, Any], path: Path, reading: Reading) -> None:
        self.variables = variables
        self.path = path
        self.name_of: dict[str, str] = {}
        self._by_lower_name = {name.casefold(): name for name in variables}
        field_counts = Counter(name.rpartition(".")[2] for name in self._by_lower_name)
        for name in variables:  # a struct's field needs no prefix if no other variable has its name
            field = name.rpartition(".")[2].casefold()
            if field_counts[field] == 1:
                self._by_lower_name[field] = name
        self._user_names = self._names_from_settings(reading)
        self._taken: set[str] = set()

        wanted = (reading.settings.target or reading.settings.label_from or "").casefold()
        struct_fields = (name for name in variables if name.casefold().endswith(f".{wanted}"))
        self.target_variable = self._by_lower_name.get(wanted) or next(struct_fields, None)
        is_id = wanted in _USUAL_NAMES["subject"] + _USUAL_NAMES["session"]
        if self.target_variable and not is_id:
            self._taken.add(self.target_variable)  # so that it is neither the signals nor their events

    def _names_from_settings(self, reading: Reading) -> dict[str, str]:
        given = dict(reading.settings.variables or {})
        marker = reading.settings.marker
        if marker and self.has(marker):
            labels = given.setdefault("y", marker)
            if labels.casefold() != marker.casefold():
                raise DataError(
                    f"data.marker takes the labels from {marker}, but data.variables from {labels}. Set only "
                    "one."
                )
        names = {}
        for role, name in given.items():
            if name in self.variables:
                names[role] = name
            elif self.has(name):
                names[role] = self._by_lower_name[name.casefold()]
            elif reading.purpose.strict_settings:
                raise DataError(f"{self.path.name} has no variable '{name}'. {suggest(name, self.variables)}")
        return names

    def has(self, name: str) -> bool:
        """Return whether the file has a variable of this name, in any letter case."""
        return name.casefold() in self._by_lower_name

    def take(self, role: str) -> np.ndarray | None:
        """Return the variable for a role in `_USUAL_NAMES`, or None if the file has none."""
        for name in self._candidates(role):
            if self.variables[name] is PICKLED:
                raise DataError(
                    f"'{name}' in {self.path.name} holds pickled Python objects, which jeeg never loads. "
                    "Save it as numbers or text, as with np.asarray(values, dtype=str)."
                )
            value = self.as_array(name)
            is_id_as_label = role == "y" and role in self._user_names and name in self._id_variables()
            if value is None or (name in self._taken and not is_id_as_label):
                continue
            if role == "X" and value.ndim < 2:
                continue
            if role == "y" and role not in self._user_names and _holds_channel_names(value):
                continue
            self._taken.add(name)
            self.name_of[role] = name
            return value
        return None

    def _id_variables(self) -> list[str | None]:
        return [self.name_of.get("subject"), self.name_of.get("session")]

    def take_cell_array(self) -> list[np.ndarray] | None:
        """Return the matrix of each trial, if the signals are a cell array of those."""
        names = self._candidates("X")
        for name in names:
            if cell_arrays.as_matrices(self.variables[name]):
                return self._take_cells(name)
            value = self.as_array(name)
            if (value is not None and value.ndim > 1) or "X" in self._user_names:
                return None
        has_matrix = any(
            isinstance(value, np.ndarray) and _is_matrix(value) for value in self.variables.values()
        )
        names = [name for name, value in self.variables.items() if cell_arrays.as_matrices(value)]
        return self._take_cells(names[0]) if len(names) == 1 and not has_matrix else None

    def _take_cells(self, name: str) -> list[np.ndarray]:
        self._taken.add(name)
        return list(self.variables[name])

    def take_signals(self) -> np.ndarray:
        """Return the variable with a usual name for signals, or else the file's only matrix of numbers."""
        signals = self.take("X")
        if signals is not None:
            return signals
        matrices = {name: value for name, value in self._remaining().items() if _is_matrix(value)}
        if len(matrices) != 1:
            raise self.ambiguity_error("X", "signals")
        name, signals = matrices.popitem()
        self._taken.add(name)
        return signals

    def take_channel_names(self) -> list[str]:
        """Return the channel names, which MATLAB toolboxes often call labels; empty if the file has none."""
        names = self.take("ch_names")
        if names is None:
            for name, value in self._remaining().items():
                if name.lower().endswith(("label", "labels")) and _holds_channel_names(value):
                    names = value
                    break
        if names is None or names.dtype.kind not in "US":
            return []
        return [name.strip() for name in as_text(names).tolist()]

    def as_array(self, name: str) -> np.ndarray | None:
        """Return a variable as an array of numbers or text, or None if it is anything else."""
        try:
            value = np.asarray(self.variables[name])
        except ValueError:  # a ragged cell array
            return None
        return value if value.dtype.kind in "biufUS" else None

    def ambiguity_error(self, role: str, description: str) -> DataError:
        """Return the error that asks the user to name the variable for a role."""
        names = itertools.islice(self.variables, _MAX_LISTED_VARIABLES)
        listing = ", ".join(f"{name} {self._describe_shape(name)}" for name in names)
        return DataError(
            f"Cannot tell which variable of {self.path.name} holds the {description}. Name it with "
            f"data.variables={role}=NAME, from: {listing or 'none'}."
        )

    def _describe_shape(self, name: str) -> str:
        if self.variables[name] is PICKLED:
            return "(pickled)"
        if cells := cell_arrays.as_matrices(self.variables[name]):
            return f"({len(cells)} cells)"
        value = self.as_array(name)
        return "" if value is None else str(value.shape)

    def _candidates(self, role: str) -> list[str]:
        if role in self._user_names:
            return [self._user_names[role]]
        field_names = {name: name.rpartition(".")[2].lower() for name in self.variables}
        return [name for usual in _USUAL_NAMES[role] for name, field in field_names.items() if field == usual]

    def _remaining(self) -> dict[str, np.ndarray]:
        arrays = {name: self.as_array(name) for name in self.variables if name not in self._taken}
        return {name: value for name, value in arrays.items() if value is not None}


def _is_matrix(value: np.ndarray) -> bool:
    return value.squeeze().ndim > 1 and value.dtype.kind in "iuf"


def _holds_channel_names(value: np.ndarray) -> bool:
    """Tell a label for each channel from a label for each trial: all differ, and most name electrodes."""
    if value.dtype.kind not in "US":
        return False
    names = as_text(value).tolist()
    n_electrodes = sum(map(channel_types.is_electrode_or_pair, names))
    return len(set(names)) == len(names) and n_electrodes > len(names) / 2
