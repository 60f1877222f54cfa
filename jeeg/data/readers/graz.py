"""Conventions of the Graz motor imagery recordings, among them BCI Competition IV 2a and 2b.

These come as the original GDF files, as BNCI Horizon's MATLAB copies, and as a course's `.npy` copy of 2a.
"""

import re
from pathlib import Path

import numpy as np

from jeeg.data.channel_types import type_from_name
from jeeg.data.electrodes import CHANNELS_2A
from jeeg.data.preprocessing import events
from jeeg.data.readers import sidecars
from jeeg.data.readers.variables import load_variables
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import as_text

# Event codes.
CUES = {"769": "left_hand", "770": "right_hand", "771": "feet", "772": "tongue"}
TRIAL_START = "768"
HIDDEN_CUE = "783"
ARTIFACT = "1023"
_CLASS_TO_CUE_OFFSET = 768  # class 1 has the cue 769

_WINDOW = (0.0, 4.0)  # seconds from the cue
_SFREQ_2A = 250.0
_NAMED_CHANNELS_2A = {0: "Fz", 7: "C3", 9: "Cz", 11: "C4", 19: "Pz"}  # the GDF files call the others "EEG"
_EOG_CHANNELS = ("EOG1", "EOG2", "EOG3")
# For 2a and 2b, by the first letter of a file's name: the EEG channels, and the cue's delay in seconds.
_BNCI_DATASETS = {"A": (CHANNELS_2A, 2.0), "B": (("C3", "Cz", "C4"), 3.0)}
_FIRST_EVALUATION_SESSION_2B = 4
_COURSE_FILES = ("X_train_valid", "X_test")


def apply_gdf_conventions(recording: Recording, path: Path, reading: Reading) -> None:
    """If a recording has Graz's event codes, set its classes, artifacts, true labels and channel names."""
    codes = recording.events
    present = set(codes.tolist())
    may_be_graz = TRIAL_START in present or path.suffix.lower() == ".gdf"
    has_cues = not present.isdisjoint([*CUES, HIDDEN_CUE])
    if not (recording.continuous and may_be_graz and has_cues):
        return
    recording.classes = dict(CUES)
    recording.window = _WINDOW
    if _has_montage_of_2a(recording):
        recording.ch_names = (*CHANNELS_2A, *recording.ch_names[len(CHANNELS_2A) :])

    # An artifact mark holds from the start of its trial to the start of the next.
    trial_starts = recording.onsets[codes == TRIAL_START]
    trial_of_event = np.searchsorted(trial_starts, recording.onsets, side="right")  # 0 is before the first
    recording.flagged = np.isin(trial_of_event, trial_of_event[codes == ARTIFACT]) & (trial_of_event > 0)

    user_wants_hidden_cue = any(events.matching(name, [HIDDEN_CUE]) for name in reading.settings.events or ())
    if HIDDEN_CUE in present and not user_wants_hidden_cue:
        _reveal_cues(recording, path, reading)


def _has_montage_of_2a(recording: Recording) -> bool:
    if list(recording.ch_types).count("eeg") != len(CHANNELS_2A):
        return False
    return all(recording.ch_names[i] == name for i, name in _NAMED_CHANNELS_2A.items())


def _reveal_cues(recording: Recording, path: Path, reading: Reading) -> None:
    """Replace the hidden cues of an evaluation file with its true labels, which were published separately."""
    is_hidden = recording.events == HIDDEN_CUE
    labels = _read_true_labels(path, int(is_hidden.sum()), reading)
    if labels is None and not reading.purpose.keeps_every_trial:
        return
    codes = recording.events.astype(object)
    codes[is_hidden] = "" if labels is None else as_text(labels + _CLASS_TO_CUE_OFFSET)
    recording.events = codes.astype(str)


def _read_true_labels(path: Path, n_cues: int, reading: Reading) -> np.ndarray | None:
    file = next(filter(Path.is_file, sidecars.true_labels(path, reading.settings)), None)
    if file is None:
        if not reading.purpose.requires_labels:
            return None
        raise DataError(
            f"The cues of {path.name} hide their class (event 783). Put {path.stem}.mat, from the "
            "competition's true labels, beside it, or name its folder with data.labels."
        )
    try:
        labels = np.ravel(load_variables(file, reading).get("classlabel", []))
    except Exception as error:
        raise DataError(f"The label file {file} cannot be read: {error}") from error
    if len(labels) != n_cues or not np.isin(labels, (1, 2, 3, 4)).all():
        raise DataError(
            f"{path.name} has {n_cues} cues, so {file} must hold as many values from 1 to 4 in 'classlabel'; "
            f"it holds {len(labels)}. Supply the competition's {path.stem}.mat."
        )
    return labels.astype(int)


def apply_bnci_conventions(recording: Recording, path: Path, run_index: int) -> None:
    """If a recording is a run of BNCI Horizon's copy of 2a or 2b, set its channels, classes and cues."""
    match = re.fullmatch(r"(?P<dataset>[AB])\d\d(?P<part>[TE])", path.stem)
    if not match or not recording.sfreq:
        return
    eeg_channels, cue_seconds = _BNCI_DATASETS[match["dataset"]]
    ch_names = (*eeg_channels, *_EOG_CHANNELS)
    if len(recording.ch_names) != len(ch_names):
        return
    _rename_channels(recording, ch_names)
    recording.onsets = recording.onsets + round(cue_seconds * recording.sfreq)  # the file has trial starts
    recording.classes = {str(number): name for number, name in enumerate(CUES.values(), 1)}
    recording.window = _WINDOW
    if match["dataset"] == "B":  # each run is a session
        is_evaluation = match["part"] == "E"
        first_session = _FIRST_EVALUATION_SESSION_2B if is_evaluation else 1
        recording.session = str(first_session + run_index)
        recording.test_sessions = [recording.session] if is_evaluation else []


def apply_course_conventions(recording: Recording, path: Path, reading: Reading) -> None:
    """Take `X_train*.npy` and `X_test*.npy` as two sessions, and recognise the course's copy of 2a."""
    match = re.match(r"X_(train|test)", path.stem)
    if not match:
        return
    recording.session = match[1]
    recording.test_sessions = ["test"]
    if recording.subject is None:  # or else each file would be taken as a subject
        recording.subject = reading.purpose.default_subject
    n_eog = len(recording.ch_names) - len(CHANNELS_2A)
    has_graz_labels = set(recording.events.tolist()) <= {"", *CUES}
    if path.stem in _COURSE_FILES and n_eog in (0, len(_EOG_CHANNELS)) and has_graz_labels:
        reading.note(
            "These files look like the course split of BCI Competition IV 2a, so its channel names and 250 "
            "Hz are assumed."
        )
        _rename_channels(recording, (*CHANNELS_2A, *_EOG_CHANNELS[:n_eog]))
        recording.sfreq = reading.settings.sfreq or _SFREQ_2A


def _rename_channels(recording: Recording, ch_names: tuple[str, ...]) -> None:
    recording.ch_names = ch_names
    recording.ch_types = [type_from_name(name) for name in ch_names]
