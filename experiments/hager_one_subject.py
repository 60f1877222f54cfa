"""Training on one subject against training on all (Hager, Perrott, Das and Aryan, Table 2).

jeeg study --config=hager_one_subject          # one model, simulated
jeeg study --config=hager_one_subject:paper
"""

from jeeg.papers import is_paper


def get_config(variant=None):
    study = {
        "title": "One subject against all",
        "grid": {
            "trained_on": {"one": {"split.train_subjects": "first"}, "all": {}},
            "tested_on": {
                "one": {"split.test_subjects": "first"},
                "others": {"split.test_subjects": "others"},
            },
        },
        "compare": "trained_on",
    }
    if not is_paper(variant):
        small = {"seeds": 3, "data.size": (3, 2, 48), "data.trim": 300, "train.epochs": 10}
        return study | {"configs": ["conv4"], "shared": small}
    return study | {
        "configs": ["conv4", "conv3_lstm"],
        "variant": "paper",
        "shared": {"seeds": 10},
        "paper": {
            "source": "Hager, Perrott, Das and Aryan, Table 2",
            "scores": {
                "conv4 (trained_on=one, tested_on=one)": 0.58,
                "conv4 (trained_on=one, tested_on=others)": 0.38,
                "conv3_lstm (trained_on=one, tested_on=one)": 0.64,
                "conv3_lstm (trained_on=one, tested_on=others)": 0.35,
            },
            "others": {
                "train_accuracy": {
                    "conv4 (trained_on=one, tested_on=one)": 0.96,
                    "conv3_lstm (trained_on=one, tested_on=one)": 0.92,
                },
                "valid_accuracy": {
                    "conv4 (trained_on=one, tested_on=one)": 0.46,
                    "conv3_lstm (trained_on=one, tested_on=one)": 0.67,
                },
            },
            "note": "In that table the CNN with an LSTM has four convolutions; the best such model of "
            "Table 1, which is run here, has three. The report uses a course's split of 2a. We take its "
            "participant 1 to be the first subject, who is 0 in the course's files.",
        },
    }
