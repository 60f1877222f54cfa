"""Training on one subject against training on all, tested on each (Zhang, Zhou, Zhang and Qi, section 2.2).

jeeg study --config=zhang_one_subject          # one model, simulated
jeeg study --config=zhang_one_subject:paper
"""

from jeeg.papers import is_paper

# Accuracy when trained and tested on one subject, and on all.
ON_ONE = {"vanilla_cnn": 0.26, "resnet": 0.70, "cnn_lstm": 0.32, "vit": 0.54}
ON_ALL = {"vanilla_cnn": 0.720, "resnet": 0.702, "cnn_lstm": 0.736, "vit": 0.673}


def get_config(variant=None):
    study = {
        "title": "One subject against all",
        "grid": {
            "trained_on": {"one": {"split.train_subjects": "first"}, "all": {}},
            "tested_on": {"one": {"split.test_subjects": "first"}, "all": {}},
        },
        "compare": "trained_on",
    }
    if not is_paper(variant):
        small = {"seeds": 3, "data.size": (3, 2, 48), "data.trim": 500, "train.epochs": 10}
        return study | {"configs": ["resnet"], "shared": small}
    scores = {
        **{f"{model} (trained_on=one, tested_on=one)": score for model, score in ON_ONE.items()},
        **{f"{model} (trained_on=all, tested_on=all)": score for model, score in ON_ALL.items()},
        "resnet (trained_on=all, tested_on=one)": 0.78,
        "resnet (trained_on=one, tested_on=all)": 0.35,
    }
    note = "The report uses a course's split of 2a. Its subject 0, the competition's 1, is the first here."
    return study | {
        "configs": list(ON_ONE),
        "variant": "paper",
        "shared": {"seeds": 10},
        "paper": {"source": "Zhang, Zhou, Zhang and Qi, section 2.2", "scores": scores, "note": note},
    }
