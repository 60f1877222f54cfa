"""Six architectures on BCI Competition IV 2a (Zhang, Zhou, Zhang and Qi, Table 1).

jeeg study --config=zhang_table          # small, simulated
jeeg study --config=zhang_table:paper    # add --config.data.source=FOLDER for the course's split
"""

from jeeg.papers import is_paper

# Published accuracy on the test trials, and below on the other parts of the split.
PUBLISHED = {
    "vanilla_cnn": 0.7201,
    "resnet": 0.7020,
    "cnn_lstm": 0.7359,
    "vit": 0.6727,
    "vanilla_rnn": 0.4221,
    "patch_transformer": 0.5395,
}
VALIDATION = {
    "vanilla_cnn": 0.7308,
    "resnet": 0.7160,
    "cnn_lstm": 0.7456,
    "vit": 0.7012,
    "vanilla_rnn": 0.4260,
    "patch_transformer": 0.6213,
}


def get_config(variant=None):
    study = {"title": "Six architectures", "configs": list(PUBLISHED), "baseline": "vanilla_cnn"}
    if not is_paper(variant):
        return study | {"shared": {"seeds": 3, "data.size": (3, 2, 48), "data.trim": 500, "train.epochs": 10}}
    note = "The report uses a course's split of 2a (2115 and 443 trials), not the competition's sessions."
    return study | {
        "variant": "paper",
        "shared": {"seeds": 10},
        "paper": {
            "source": "Zhang, Zhou, Zhang and Qi, Table 1",
            "scores": PUBLISHED,
            "others": {"valid_accuracy": VALIDATION},
            "note": note,
        },
    }
