"""Is the collapsed stem as good as the split one under other conditions? (Vinther, 2024, section 6.7)

Only the stem, the first convolution, changes. docs/results.md has the answers on real EEG.

    jeeg study --config=vinther_conditions          # small, simulated
    jeeg study --config=vinther_conditions:paper    # the thesis's data, networks and training
    jeeg study --config=vinther_conditions:2b --config.data.source=2B_FOLDER
    jeeg study --config=vinther_conditions:eegmmidb --config.data.source=EEGMMIDB_FOLDER
    jeeg study --config=vinther_conditions:p300 --config.data.source=GTEC_FOLDER
    jeeg study --config=vinther_conditions:ssvep --config.data.source=EXO_FOLDER
"""

from jeeg import papers

PER_SUBJECT = {"split.protocol": "per_subject"}
NO_AUGMENTATION = {"augment.recombine": 0, "augment.shift": 0}
CONDITIONS = {
    "pooled": {},
    "alone": PER_SUBJECT,
    "augmented": {"augment.recombine": 0.5, "augment.shift": 0.05},
}
# At 62.5 Hz these kernels and pools last about as long as the default ones do at 250 Hz.
SHALLOW = {"config": "shallow", "model.taps": 7, "model.pool": (20, 4)}
CONFORMER = {"config": "conformer", "model.taps": 7, "model.pool": (20, 20)}
OTHER_DATASETS = {
    "eegmmidb": {"seeds": 16, "train.epochs": 20},
    # Band power over a third of a second would lose an evoked response's sign and timing.
    "p300": {"seeds": 4, "train.epochs": 10, "model.activation": "elu", "model.pool": (4, 4)},
    # 13, 17 and 21 Hz can be told apart only by a longer kernel.
    "ssvep": {"seeds": 8, "train.epochs": 60, "train.batch_size": 32, "model.taps": 25},
}


def get_config(variant=None):
    study = {
        "title": "Collapsed against split convolution, by condition",
        "grid": {"model.stem": ["collapsed", "split"]},
        "compare": "model.stem",
    }
    if not variant:
        small = {"seeds": 3, "data.size": (3, 2, 48), "data.resample": 62.5, "train.epochs": 10}
        return study | {
            "configs": {"Shallow": SHALLOW | {"grid": {"condition": CONDITIONS}}},
            "shared": NO_AUGMENTATION | small,
        }
    if variant == "paper":
        conditions = CONDITIONS | {"little data": {"split.train_size": 0.2}}
        return study | {
            "configs": {"Shallow": "collapsed_shallow:paper", "Conformer": "collapsed_conformer:paper"},
            "grid": {"dataset": papers.VINTHER_DATASETS, "condition": conditions} | study["grid"],
            "shared": {"seeds": 5},
        }
    shared = papers.recordings(variant, "2b", *OTHER_DATASETS) | NO_AUGMENTATION
    if variant in OTHER_DATASETS:
        metric = "roc_auc" if variant == "p300" else "accuracy"
        return study | {
            "configs": {"Shallow": SHALLOW | OTHER_DATASETS[variant]},
            "shared": shared,
            "metric": metric,
        }
    conditions = CONDITIONS | {
        "little data": PER_SUBJECT | {"data.sessions": (3, 4, 5), "train.batch_size": 32}
    }
    return study | {
        "configs": {
            "Shallow": SHALLOW | {"train.epochs": 30, "grid": {"condition": conditions}},
            "Conformer": CONFORMER | {"model.layers": 2, "train.epochs": 15},
        },
        "shared": shared | {"seeds": 4},
    }
