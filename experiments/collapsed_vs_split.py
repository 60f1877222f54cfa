"""Is one spatiotemporal convolution as good as a temporal and then a spatial one? (Vinther, 2024)

The thesis's networks differ in pooling and dropout as well as in the stem. Here only the stem changes.

    jeeg study --config=collapsed_vs_split          # simulated
    jeeg study --config=collapsed_vs_split:paper    # both networks, on 2a, on 2a's two hands, and on 2b
"""

from jeeg.papers import VINTHER_2B, VINTHER_DATASETS, is_paper


def get_config(variant=None):
    title = "Collapsed against split convolution"
    if not is_paper(variant):
        return {
            "title": title,
            "configs": {
                stem: {"config": "collapsed_shallow", "model.stem": stem} for stem in ("collapsed", "split")
            },
            "shared": {"seeds": 8, "train.epochs": 25},
        }
    return {
        "title": title,
        "configs": {"Shallow": "collapsed_shallow:paper", "Conformer": "collapsed_conformer:paper"},
        "grid": {
            "dataset": VINTHER_DATASETS,
            "model.stem": ["collapsed", "split"],
        },
        "compare": "model.stem",
        "shared": {"seeds": 10},
        "paper": {
            "source": "Vinther (2024), Table 5.1",
            "note": "The thesis's split networks differ in more than the stem; vinther_table has those. "
            + VINTHER_2B,
            "scores": {
                "Shallow (dataset=2a, stem=collapsed)": 0.5988,
                "Shallow (dataset=2a_hands, stem=collapsed)": 0.7647,
                "Conformer (dataset=2a, stem=collapsed)": 0.6427,
                "Conformer (dataset=2a_hands, stem=collapsed)": 0.7847,
            },
        },
    }
