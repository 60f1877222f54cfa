"""One tiny network and one shape of data for most tests, so that they share their compiled programs."""

import numpy as np

import jeeg
from jeeg.config import override

CHANNELS = ("C3", "Cz", "C4")
NETWORK = {
    "model.filters": 3,
    "model.taps": 5,
    "model.pool": (4, 4),
    "compute.devices": 1,
    "train.select": "last",  # overfitted, so that the probabilities differ much from trial to trial
}
TRAINING = {"epochs": 12, "batch_size": 16, "learning_rate": 0.02}
PREPARATION = {"band": (4, 20), "resample": 50, "window": (1, 2), "channels": CHANNELS}


def config(source, model="collapsed_shallow", **changes):
    """Return a config of two seeds. In `changes`, `train__epochs` stands for `train.epochs`."""
    values = {"seeds": 2, "data.source": str(source)}
    values |= {f"data.{key}": value for key, value in PREPARATION.items()}
    if model == "collapsed_shallow":
        values |= NETWORK | {f"train.{key}": value for key, value in TRAINING.items()}
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return override(jeeg.default_config(model), values | changes)


def classifier(**changes):
    return jeeg.EEGClassifier(**{**TRAINING, "config": NETWORK, **changes})


def save(path, trials, **changes):
    """Write trials as an .npz file. `changes` replace its arrays, and None leaves one out."""
    arrays = {
        "X": trials.X,
        "sfreq": trials.sfreq,
        "ch_names": trials.ch_names,
        "subject": trials.subject,
        "session": trials.session,
        "y": trials.labels,
        **changes,
    }
    np.savez(path, **{key: value for key, value in arrays.items() if value is not None})
    return path


def probabilities(table):
    """Return the `p_CLASS` columns of a table of predictions, as a (trial, class) array."""
    return table.filter(regex="^p_").to_numpy()
