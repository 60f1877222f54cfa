"""Five classifiers of MindBigData's digits (Muglikar, 2021, Tables 6 and 7). Needs the `features` extra.

jeeg study --config=muglikar_tables          # small, simulated
jeeg study --config=muglikar_tables:paper    # in a folder that holds EP1.01.txt and MU.txt
"""

from itertools import product

from jeeg.papers import MUGLIKAR_BINARY, MUGLIKAR_DEVICES, is_paper

TASKS = ("binary_by_code", "digits")
# Accuracy: EPOC binary, EPOC digits, Muse binary, Muse digits. PUBLISHED_F1 has the same order.
PUBLISHED = {
    "tst": (0.983, 0.194, 0.996, 0.172),
    "lstm": (0.936, 0.167, 0.973, 0.172),
    "fcn": (0.972, 0.133, 0.991, 0.177),
    "features_forest": (0.910, 0.147, 0.971, 0.168),
    "features_knn": (0.907, 0.102, 0.954, 0.159),
}
PUBLISHED_F1 = {
    "tst": (0.983, 0.196, 0.996, 0.168),
    "lstm": (0.927, 0.090, 0.973, 0.143),
    "fcn": (0.970, 0.139, 0.991, 0.172),
    "features_forest": (0.869, 0.129, 0.969, 0.159),
    "features_knn": (0.873, 0.081, 0.949, 0.146),
}


def by_cell(table):
    """Key each score of a table by the name of its cell in the study."""
    return {
        f"{model} (device={device}, task={task})": score
        for model, row in table.items()
        for (device, task), score in zip(product(MUGLIKAR_DEVICES, TASKS), row, strict=True)
    }


def get_config(variant=None):
    study = {"title": "Digits from EEG", "configs": list(PUBLISHED), "baseline": "features_forest"}
    if not is_paper(variant):
        small = {"seeds": 3, "data.size": (1, 1, 110), "data.channels": "O1,O2", "train.epochs": 5}
        return study | {"grid": {"data.task": ["binary", "digits"]}, "shared": small}
    return study | {
        "variant": "paper",
        "grid": {"device": MUGLIKAR_DEVICES, "data.task": TASKS},
        "shared": {"seeds": 3, "split.protocol": "kfold", "split.folds": 10, "split.test_fraction": None},
        "paper": {
            "source": "Muglikar (2021), Tables 6 and 7",
            "scores": by_cell(PUBLISHED),
            "others": {"f1_weighted": by_cell(PUBLISHED_F1)},
            "note": "The thesis scores the networks on one 90/10 split and the others on 10 folds. Here all "
            f"have the same 10 folds, so that they can be paired. {MUGLIKAR_BINARY}",
        },
    }
