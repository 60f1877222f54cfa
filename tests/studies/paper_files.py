"""A few trials of each paper's data, in the file formats in which it is published."""

import numpy as np
from data import made
from scipy.io import savemat

from jeeg.data.readers.mindbigdata import DEVICES

EIGHT_CHANNELS = ["Fz", "Cz", "Pz", "Oz", "P3", "P4", "PO7", "PO8"]
# Each dataset's file, MATLAB variable, number of channels, and the two codes of each trigger column.
BRAIN_INVADERS = {
    "BI2013a": ("Session1/1.mat", "data", 16, [[33286, 33285]]),
    "BI2014a": ("subject_01.mat", "samples", 16, [[1, 2]]),
    "BI2014b": ("group_01_sujet_01.mat", "samples", 64, [[1, 2]]),
    "BI2015a": ("subject_01_session_01.mat", "DATA", 32, [[1, 1], [0, 1]]),
    "BI2015b": ("group_01_s1.mat", "mat_data", 64, [[21, 61]]),
}


def _save_mat(path, variables):
    path.parent.mkdir(parents=True, exist_ok=True)
    savemat(path, variables)
    return path


def write_bnci(folder, subjects):
    """Write 2a, 2b and the three P300 sets into MOABB's cache."""
    root = folder / "MNE-bnci-data/~bci/database"
    rng = np.random.default_rng(0)
    flash = np.zeros(1400)
    flash[100:1060:160] = 1
    target = np.zeros(1400)
    target[100:1060:160] = [1, 2] * 3

    def imagery_run(channels, labels):
        return {
            "X": rng.normal(0, 10, (2000 + 1000 * len(labels), channels)),
            "trial": 251 + 1000 * np.arange(len(labels)),
            "y": np.array(labels),
            "fs": 250.0,
            "classes": np.array(["left hand", "right hand", "feet", "tongue"][: max(labels)], object),
            "artifacts": np.zeros(len(labels), np.uint8),
            "gender": "female",
            "age": 22,
        }

    def speller_run(names):
        return {
            "X": rng.normal(0, 10, (len(flash), len(names))),
            "channels": np.array(names, object),
            "y": target,
            "y_stim": flash,
            "classes": np.array(["NonTarget", "Target"], object),
            "classes_stim": np.array(["Col1"], object),
            "gender": "male",
            "age": "56",
            "ALSfrs": "13",
            "onsetALS": "spinal",
        }

    def speller_matrix():
        return np.vstack(
            [np.arange(len(flash)) / 256, rng.normal(0, 10, (8, len(flash))), flash, target == 2]
        )

    sixteen_channels = [*EIGHT_CHANNELS, "F3", "F4", "FCz", "C3", "C4", "CP3", "CPz", "CP4"]
    for subject in subjects:
        for part, sessions in (("T", 3), ("E", 2)):
            runs = [imagery_run(25, [1, 2, 3, 4]) for _ in range(2)]
            _save_mat(root / f"001-2014/A0{subject}{part}.mat", {"data": np.array(runs, object)})
            runs = [imagery_run(6, [1, 2]) for _ in range(sessions)]
            _save_mat(root / f"004-2014/B0{subject}{part}.mat", {"data": np.array(runs, object)})
        _save_mat(root / f"008-2014/A0{subject}.mat", {"data": speller_run(EIGHT_CHANNELS)})
        _save_mat(
            root / f"009-2014/A0{subject}S.mat",
            {"data": np.array([speller_run(sixteen_channels) for _ in range(2)], object)},
        )
        _save_mat(
            root / f"003-2015/s{subject}.mat",
            {f"s{subject}": {"train": speller_matrix(), "test": speller_matrix()}},
        )


def write_brain_invaders(folder, name, subject):
    """Write one subject's file of a Brain Invaders set, and return its path."""

    def matrix(channels, triggers):
        """Return a (sample, column) matrix: the time, the channels, and a column for each trigger."""
        marks = np.zeros((len(triggers), 2600))
        marks[:, 200:2000:300] = np.tile(triggers, 3)
        return np.vstack([np.arange(2600) / 512, made.noise(channels, 2600, seed=subject), marks]).T

    file, variable, channels, triggers = BRAIN_INVADERS[name]
    values = matrix(channels, triggers)
    if name == "BI2013a":  # it has no time column
        values = values[:, 1:]
    return _save_mat(folder / name / str(subject) / file, {variable: values})


def write_mindbigdata(folder):
    """Write EP1.01.txt and MU.txt. Only the first trial of a code is large enough to be an outlier."""
    rng = np.random.default_rng(0)
    for name, device in (("EP1.01.txt", "EP"), ("MU.txt", "MU")):
        sfreq, channels = DEVICES[device]
        codes = list(range(-1, 10))
        lines = []
        for event, code in enumerate(codes * 4):
            size = int(2 * sfreq) + event % 5
            gain = 20 if event < len(codes) else 1
            for channel in channels:
                values = ",".join(map(str, 500 + rng.integers(-9, 10, size) * gain))
                lines.append(f"{len(lines)}\t{event}\t{device}\t{channel}\t{code}\t{size}\t{values}\n")
        (folder / name).write_text("".join(lines))


def write_course_split(folder):
    """Write the course's split of 2a, whose subjects are 0 to 8."""
    folder.mkdir()
    for part, count in (("train_valid", 72), ("test", 36)):
        np.save(folder / f"X_{part}.npy", made.noise(count, 22, 1000, seed=count))
        np.save(folder / f"y_{part}.npy", 769 + np.arange(count) % 4)
        np.save(folder / f"person_{part}.npy", np.arange(count)[:, None] % 9.0)
