"""Is a collapsed first convolution as good as a split one, on real EEG?

This trains for longer than vinther_conditions, whose results are in docs/results.md.

jeeg study --config=real_stems --config.data.source=2B_FOLDER --config.split.test_sessions=4,5
jeeg study --config=real_stems:conformer --config.data.source=2B_FOLDER --config.split.test_sessions=4,5
jeeg study --config=real_stems:eegmmidb --config.data.source=EEGMMIDB_FOLDER
"""

from jeeg.errors import ConfigError


def get_config(variant=None):
    # The epochs are what one CPU core manages in about an hour.
    if not variant:
        shared = {"seeds": 10, "train.epochs": 150}
    elif variant == "conformer":
        shared = {"seeds": 6, "train.epochs": 22}
    elif variant == "eegmmidb":
        shared = {"seeds": 10, "split.protocol": "cross_subject", "split.folds": 5}
        shared |= {"data.events": "T1=left,T2=right", "data.window": (0, 4), "data.sessions": (4, 8, 12)}
        # A lower rate makes 100 runs on 64 channels affordable. The kernel and pool keep their durations.
        shared |= {"data.resample": 62.5, "model.taps": 7, "model.pool": (20, 4)}
    else:
        raise ConfigError(f"Unknown variant '{variant}'. This study has ':conformer' and ':eegmmidb'.")
    name = "conformer" if variant == "conformer" else "shallow"
    return {
        "title": "Collapsed against split convolution",
        "configs": {stem: {"config": name, "model.stem": stem} for stem in ("collapsed", "split")},
        "shared": shared,
    }
