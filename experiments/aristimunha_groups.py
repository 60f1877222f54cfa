"""The Conformer against Riemannian pipelines on P300, over 5 groups of subjects (Aristimunha et al., 2024).

jeeg study --config=aristimunha_groups          # small, simulated
jeeg study --config=aristimunha_groups:paper    # its Table 4; --config.grid.dataset=D1 picks one row
"""

from jeeg.papers import aristimunha_data, is_paper

PIPELINES = ("erpcov_mdm", "xdawn_mdm", "xdawn_ts_svm", "xdawn_ts_lda")
# ROC AUC in percent: the Conformer, and then each of PIPELINES. D1 and D2 merge datasets (docs/data.md).
PUBLISHED = {
    "BNCI2015_003": (51.47, 52.63, 49.93, 58.29, 59.70),
    "BNCI2014_008": (53.53, 59.34, 63.15, 74.56, 74.49),
    "BNCI2014_009": (54.96, 70.82, 77.62, 86.90, 86.96),
    "BI2013a": (55.59, 65.28, 68.84, 76.65, 78.01),
    "BI2014a": (50.79, 56.38, 56.79, 64.57, 63.12),
    "BI2014b": (58.74, 63.75, 68.08, 81.72, 74.35),
    "BI2015a": (58.56, 69.18, 69.52, 77.86, 75.90),
    "BI2015b": (56.43, 60.87, 64.15, 72.88, 74.39),
    "D1": (50.63, 57.89, 53.16, 77.08, 73.69),
    "D2": (49.07, 62.80, 64.34, 80.95, 72.06),
}


def get_config(variant=None):
    study = {
        "title": "The Conformer on P300",
        "configs": {"conformer": "conformer:p300", **{name: f"{name}:paper" for name in PIPELINES}},
        "metric": "roc_auc",
        "baseline": "conformer",
    }
    if not is_paper(variant):
        small = {"seeds": 2, "data.source": "simulated:p300", "data.size": (5, 1, 120), "train.epochs": 5}
        return study | {"shared": small}
    datasets = {name: aristimunha_data(name) for name in PUBLISHED}
    datasets["D1"]["data.window"] = (0.0, 0.8)
    scores = {
        f"{model} (dataset={dataset})": percent / 100
        for dataset, row in PUBLISHED.items()
        for model, percent in zip(("conformer", *PIPELINES), row, strict=True)
    }
    return study | {
        "grid": {"dataset": datasets},
        "shared": {"seeds": 3},
        "paper": {
            "source": "Aristimunha, Cattan and Andreev (2024), Table 4",
            "scores": scores,
            "note": "Here the SVM is fitted on at most 20,000 of a fold's training trials.",
        },
    }
