"""How does the number of the Conformer's encoder layers affect its score? (docs/results.md)

Vinther (2024) has 6, and credits the convolutions with most of the score. Aristimunha, Cattan and Andreev
(2024) suggest 15.

    jeeg study --config=vinther_depth          # small, simulated
    jeeg study --config=vinther_depth:paper    # the thesis's data and training
    jeeg study --config=vinther_depth:2b --config.data.source=2B_FOLDER
"""

from jeeg import papers

# At 62.5 Hz this kernel and pool last about as long as the thesis's do at 250 Hz.
SHORT_KERNELS = {"model.taps": 7, "model.pool": (20, 20)}


def get_config(variant=None):
    study = {
        "title": "The Conformer's depth",
        "configs": ["conformer"],
        "compare": "model.layers",
        "baseline": 0,
    }
    if not variant:
        small = {"seeds": 3, "data.size": (3, 2, 48), "data.resample": 62.5, "train.epochs": 10}
        return study | {"grid": {"model.layers": [0, 2]}, "shared": SHORT_KERNELS | small}
    if variant == "paper":
        return study | {
            "variant": "paper",
            "grid": {"dataset": papers.VINTHER_DATASETS, "model.layers": [0, 1, 2, 4, 6, 10, 15]},
            "shared": {"seeds": 5},
            "paper": {
                "source": "Vinther (2024), Table 5.1",
                "scores": {
                    "conformer (dataset=2a, layers=6)": 0.6312,
                    "conformer (dataset=2a_hands, layers=6)": 0.7347,
                },
                "note": papers.VINTHER_2B,
            },
        }
    return study | {
        "grid": {"model.layers": [0, 2, 6, 15]},
        "shared": papers.recordings(variant, "2b") | SHORT_KERNELS | {"seeds": 3, "train.epochs": 15},
    }
