"""The number of encoder layers of the time-series transformer (Muglikar, 2021, Table 4).

jeeg study --config=muglikar_depth          # small, simulated
jeeg study --config=muglikar_depth:paper    # in a folder that holds EP1.01.txt
"""

from jeeg.papers import MUGLIKAR_BINARY, is_paper

DEPTHS = (1, 2, 3, 5, 7)
# Accuracy for each of DEPTHS.
PUBLISHED = {
    "binary_by_code": (0.939, 0.965, 0.967, 0.967, 0.969),
    "digits": (0.147, 0.151, 0.181, 0.172, 0.188),
}


def get_config(variant=None):
    study = {"title": "Encoder depth", "configs": ["tst"], "compare": "model.layers", "baseline": 1}
    if not is_paper(variant):
        small = {"seeds": 3, "data.size": (1, 1, 220), "data.resample": 32, "train.epochs": 5}
        return study | {"grid": {"model.layers": DEPTHS[:3]}, "shared": small}
    scores = {
        f"tst (task={task}, layers={depth})": score
        for task, row in PUBLISHED.items()
        for depth, score in zip(DEPTHS, row, strict=True)
    }
    return study | {
        "variant": "paper",
        "grid": {"data.task": list(PUBLISHED), "model.layers": DEPTHS},
        "shared": {"seeds": 10, "split.test_fraction": 0.2, "train.epochs": 20},
        "paper": {"source": "Muglikar (2021), Table 4", "scores": scores, "note": MUGLIKAR_BINARY},
    }
