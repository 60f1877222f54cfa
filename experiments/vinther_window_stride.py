"""The window and the stride of rank-pattern and up-down tokens (Vinther, 2024, section 4.2).

jeeg study --config=vinther_window_stride          # four points, simulated
jeeg study --config=vinther_window_stride:paper    # 36 points on 2a, on 2a's two hands, and on 2b
"""

from jeeg.papers import VINTHER_2B, VINTHER_DATASETS, is_paper


def get_config(variant=None):
    study = {"title": "Token window and stride", "configs": ["permutation_transformer", "updown_transformer"]}
    if not is_paper(variant):
        return study | {
            "grid": {"model.window": [4, 6], "model.stride": [6, 11]},
            "shared": {"seeds": 3, "data.size": (3, 2, 48), "data.channels": "C3,Cz,C4", "train.epochs": 10},
        }
    return study | {
        "variant": "paper",
        "grid": {
            "dataset": VINTHER_DATASETS,
            "model.window": range(4, 10),
            "model.stride": range(6, 12),
        },
        "shared": {"seeds": 5},
        "paper": {
            "source": "Vinther (2024)",
            "note": "The thesis gives only the best point of each sweep, on 2a and 2b: 24.5% and 50.77% for "
            f"rank patterns, and 28.2% and 50.39% for up-down tokens. {VINTHER_2B}",
        },
    }
