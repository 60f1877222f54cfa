"""Nine encodings and networks on BCI Competition IV 2a and 2b (Vinther, 2024, Table 5.1).

jeeg study --config=vinther_table          # small, simulated
jeeg study --config=vinther_table:paper    # --config.grid.dataset=2a,2a_hands leaves out the 3-channel 2b
"""

from jeeg.papers import VINTHER_2B, VINTHER_DATASETS, is_paper

# Accuracy on 2a, and on what the thesis calls 2b.
PUBLISHED = {
    "transformer_only": (0.2917, 0.5085),
    "permutation_transformer": (0.245, 0.5077),
    "updown_transformer": (0.282, 0.5039),
    "graphformer": (0.2728, 0.5401),
    "csp_lda": (0.461, 0.7199),
    "shallow": (0.5812, 0.7377),
    "collapsed_shallow": (0.5988, 0.7647),
    "conformer": (0.6312, 0.7347),
    "collapsed_conformer": (0.6427, 0.7847),
}


def get_config(variant=None):
    study = {
        "title": "Encodings and networks for motor imagery",
        "configs": list(PUBLISHED),
        "baseline": "shallow",
    }
    if not is_paper(variant):
        return study | {"shared": {"seeds": 3, "data.size": (3, 2, 48), "data.trim": 500, "train.epochs": 10}}
    scores = {
        f"{model} (dataset={dataset})": score
        for model, row in PUBLISHED.items()
        for dataset, score in zip(("2a", "2a_hands"), row, strict=True)
    }
    return study | {
        "variant": "paper",
        "grid": {"dataset": VINTHER_DATASETS},
        "shared": {"seeds": 10},
        "paper": {
            "source": "Vinther (2024), Table 5.1",
            "scores": scores,
            "note": f"Each published score is from a single run. {VINTHER_2B}",
        },
    }
