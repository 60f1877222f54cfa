"""The Conformer against xDAWN and MDM on P300, leaving one subject out (Aristimunha et al., 2024).

jeeg study --config=aristimunha_leave_one_out          # small, simulated
jeeg study --config=aristimunha_leave_one_out:paper    # the eight tests of its Table 3
"""

from jeeg.papers import aristimunha_data, is_paper

# Dataset, number of subjects, batch size, sampling rate, epochs (None: early stopping), and the published
# ROC AUC of the Conformer and of xDAWN + MDM.
TESTS = (
    ("BNCI2014_008", 8, 32, 256, 300, 0.64, 0.73),
    ("BNCI2014_009", 6, 64, 128, 200, 0.75, 0.85),
    ("BNCI2014_009", 6, 64, 256, 200, 0.80, 0.85),
    ("BNCI2014_009", 10, 64, 128, 300, 0.69, 0.85),
    ("BI2013a", 10, 64, 512, 500, 0.60, 0.75),
    ("BI2013a", 18, 32, 512, 300, 0.66, 0.76),
    ("BI2013a", 24, 32, 512, None, 0.53, 0.76),
    ("BI2015a", 43, 32, 128, 120, 0.54, None),
)


def get_config(variant=None):
    study = {
        "title": "The Conformer on P300, one subject out",
        "configs": {"conformer": "conformer:p300", "xdawn_mdm": "xdawn_mdm:paper"},
        "metric": "roc_auc",
    }
    if not is_paper(variant):
        small = {"seeds": 2, "data.source": "simulated:p300", "data.size": (4, 1, 120), "train.epochs": 5}
        return study | {"shared": small | {"split.folds": None}}
    tests = {}
    scores = {}
    for number, (dataset, n_subjects, batch_size, sfreq, epochs, *published) in enumerate(TESTS, start=1):
        train = {"batch_size": batch_size}
        if epochs is not None:
            train |= {"epochs": epochs, "patience": None}
        tests[f"T{number}"] = {
            **aristimunha_data(dataset),
            "data": {"subjects": list(range(1, n_subjects + 1)), "resample": sfreq},
            "train": train,
        }
        for model, score in zip(study["configs"], published, strict=True):
            if score is not None:
                scores[f"{model} (test=T{number})"] = score
    return study | {
        "grid": {"test": tests},
        "shared": {"seeds": 3, "split.folds": None},
        "paper": {"source": "Aristimunha, Cattan and Andreev (2024), Table 3", "scores": scores},
    }
