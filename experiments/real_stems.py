"""The stem alone, on real EEG: is a collapsed convolution as good as a split one? (docs/results.md)

jeeg study --config=real_stems --config.data.source=2B_FOLDER --config.split.test_sessions=4,5
jeeg study --config=real_stems:conformer --config.data.source=2B_FOLDER --config.split.test_sessions=4,5
jeeg study --config=real_stems:eegmmidb --config.data.source=EEGMMIDB_FOLDER
"""

from jeeg.errors import ConfigError


def get_config(variant=None):
    # The networks' default kernels and pools, at a quarter of the usual 250 Hz and so a quarter of the cost.
    shared = {"seeds": 10, "data.resample": 62.5, "model.taps": 7, "model.pool": (20, 4)}
    if variant == "conformer":
        shared |= {"seeds": 5}
    elif variant == "eegmmidb":
        shared |= {"data.events": "T1=left,T2=right", "data.window": (0, 4), "data.sessions": (4, 8, 12)}
        shared |= {"split.protocol": "cross_subject", "split.folds": 5}
    elif variant:
        raise ConfigError(f"Unknown variant '{variant}'. This study has ':conformer' and ':eegmmidb'.")
    name = "conformer" if variant == "conformer" else "shallow"
    return {
        "title": "Collapsed against split convolution",
        "configs": {stem: {"config": name, "model.stem": stem} for stem in ("collapsed", "split")},
        "shared": shared,
    }
