"""Is the collapsed stem as good as the split one in Deep4? (Vinther, 2024, section 6.7; docs/results.md)

jeeg study --config=vinther_deep4          # small, simulated
jeeg study --config=vinther_deep4:paper    # the thesis's data and training
jeeg study --config=vinther_deep4:2b --config.data.source=2B_FOLDER
"""

from jeeg import papers

# With the default kernels and pools, trials at 62.5 Hz would be too short.
SHORT_KERNELS = {"model.taps": 5, "model.pool": 2}


def get_config(variant=None):
    study = {
        "title": "Collapsed against split convolution in Deep4",
        "configs": {"collapsed": "collapsed_deep4", "split": "deep4"},
    }
    if not variant:
        small = {"seeds": 3, "data.size": (3, 2, 48), "data.resample": 62.5, "train.epochs": 10}
        return study | {"shared": SHORT_KERNELS | small}
    if variant == "paper":
        return study | {
            "variant": "paper",
            "grid": {"dataset": papers.VINTHER_DATASETS},
            "shared": {"seeds": 10},
        }
    return study | {
        "shared": papers.recordings(variant, "2b") | SHORT_KERNELS | {"seeds": 4, "train.epochs": 15}
    }
