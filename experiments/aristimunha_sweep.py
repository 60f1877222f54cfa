"""The Conformer's sampling rate, batch size and epochs on P300 (Aristimunha et al., 2024).

The paper changes several of these at once. This is the full grid, on the data of its tests 2 and 3.

    jeeg study --config=aristimunha_sweep          # four points, simulated
    jeeg study --config=aristimunha_sweep:paper
"""

from jeeg.papers import aristimunha_data, is_paper


def get_config(variant=None):
    study = {
        "title": "Sampling rate, batch size and epochs",
        "configs": {"conformer": "conformer:p300"},
        "metric": "roc_auc",
        "baseline": 128,  # Hz
    }
    # Leave one subject out, and train without early stopping.
    fixed = {"split.folds": None, "train.patience": None}
    if not is_paper(variant):
        small = {"seeds": 2, "data.source": "simulated:p300", "data.size": (3, 1, 120), "train.epochs": 5}
        return study | {
            "grid": {"data.resample": [128, 256], "train.batch_size": [32, 64]},
            "shared": fixed | small,
        }
    return study | {
        "grid": {
            # As an axis, so that a flag that names other data also drops the paper's channels and subjects.
            "dataset": {"BNCI2014_009": aristimunha_data("BNCI2014_009") | {"data.subjects": "1,2,3,4,5,6"}},
            "data.resample": [128, 256, 512],
            "train.batch_size": [32, 64],
            "train.epochs": [120, 200, 300, 500],
        },
        "shared": fixed | {"seeds": 3},
        "paper": {
            "source": "Aristimunha, Cattan and Andreev (2024), Table 3",
            "scores": {
                "conformer (dataset=BNCI2014_009, resample=128, batch_size=64, epochs=200)": 0.75,
                "conformer (dataset=BNCI2014_009, resample=256, batch_size=64, epochs=200)": 0.80,
            },
        },
    }
