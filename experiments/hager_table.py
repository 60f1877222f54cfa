"""Seven architectures on BCI Competition IV 2a (Hager, Perrott, Das and Aryan, Table 1).

jeeg study --config=hager_table          # small, simulated
jeeg study --config=hager_table:paper    # add --config.data.source=FOLDER for the course's split
"""

from jeeg.papers import is_paper

# Published accuracy on the test trials, and below on the other parts of the split.
PUBLISHED = {
    "conv4": 0.71,
    "conv3_lstm": 0.72,
    "conv4_lstm2": 0.68,
    "wavenet_gru": 0.62,
    "conv3d_gru": 0.52,
    "rocket": 0.50,
    "rnn4": 0.35,
}
TRAINING = {
    "conv4": 0.88,
    "conv3_lstm": 0.79,
    "conv4_lstm2": 0.72,
    "wavenet_gru": 0.87,
    "conv3d_gru": 0.98,
    "rocket": 0.95,
    "rnn4": 0.88,
}
VALIDATION = {
    "conv4": 0.67,
    "conv3_lstm": 0.71,
    "conv4_lstm2": 0.69,
    "wavenet_gru": 0.64,
    "conv3d_gru": 0.51,
    "rnn4": 0.34,
}


def get_config(variant=None):
    study = {"title": "Seven architectures", "configs": list(PUBLISHED), "baseline": "conv4"}
    if not is_paper(variant):
        return study | {"shared": {"seeds": 3, "data.size": (3, 2, 48), "data.trim": 300, "train.epochs": 10}}
    note = "The report uses a course's split of 2a (2115 and 443 trials), not the competition's sessions."
    return study | {
        "variant": "paper",
        "shared": {"seeds": 10},
        "paper": {
            "source": "Hager, Perrott, Das and Aryan, Table 1",
            "scores": PUBLISHED,
            "others": {"train_accuracy": TRAINING, "valid_accuracy": VALIDATION},
            "note": note,
        },
    }
