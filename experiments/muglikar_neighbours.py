"""The k of k nearest neighbours (Muglikar, 2021, Table 5). Needs the `features` extra.

jeeg study --config=muglikar_neighbours          # small, simulated
jeeg study --config=muglikar_neighbours:paper    # in a folder that holds EP1.01.txt and MU.txt
"""

from jeeg.papers import MUGLIKAR_BINARY, MUGLIKAR_DEVICES, is_paper

NEIGHBOURS = (1, 2, 3, 4, 5, 7, 9)
# Accuracy for each of NEIGHBOURS.
PUBLISHED = {
    ("EPOC", "binary_by_code"): (0.837, 0.776, 0.898, 0.882, 0.907, 0.908, 0.909),
    ("Muse", "binary_by_code"): (0.948, 0.951, 0.951, 0.954, 0.950, 0.948, 0.947),
    ("EPOC", "digits"): (0.080, 0.101, 0.102, 0.101, 0.099, 0.094, 0.097),
    ("Muse", "digits"): (0.143, 0.157, 0.159, 0.157, 0.158, 0.159, 0.159),
}


def get_config(variant=None):
    study = {"title": "Neighbours", "configs": ["features_knn"], "compare": "model.neighbours", "baseline": 3}
    if not is_paper(variant):
        small = {"seeds": 3, "data.size": (1, 1, 110), "data.channels": "O1,O2"}
        return study | {"grid": {"model.neighbours": [1, 3, 9]}, "shared": small}
    scores = {
        f"features_knn (device={device}, task={task}, neighbours={k})": score
        for (device, task), row in PUBLISHED.items()
        for k, score in zip(NEIGHBOURS, row, strict=True)
    }
    return study | {
        "variant": "paper",
        "grid": {
            "device": MUGLIKAR_DEVICES,
            "data.task": ["binary_by_code", "digits"],
            "model.neighbours": NEIGHBOURS,
        },
        "shared": {"seeds": 3},
        "paper": {"source": "Muglikar (2021), Table 5", "scores": scores, "note": MUGLIKAR_BINARY},
    }
