"""How the length of a trial affects accuracy (Zhang, Zhou, Zhang and Qi, section 2.3).

jeeg study --config=zhang_trial_length          # one model, simulated
jeeg study --config=zhang_trial_length:paper
"""

from jeeg.papers import is_paper

TRIMS = (50, 100, 150, 200, 250, 500, 750, 1000)
# 50 samples are too few for these pools, and the report does not say what it did about that.
KEYS_AT_50 = {"vanilla_cnn": {}, "resnet": {"model.pool": 7}, "cnn_lstm": {"model.pool": 2}, "vit": {}}


def trim_axis(model):
    axis = {trim: {"data.trim": trim} for trim in TRIMS}
    axis[50] |= KEYS_AT_50[model]
    return axis


def get_config(variant=None):
    study = {"title": "Trial length", "compare": "data.trim", "baseline": 1000}
    if not is_paper(variant):
        return study | {
            "configs": ["vanilla_cnn"],
            "grid": {"data.trim": [50, 250, 1000]},
            "shared": {"seeds": 3, "data.size": (3, 2, 48), "train.epochs": 10},
        }
    return study | {
        "configs": {model: {"grid": {"data.trim": trim_axis(model)}} for model in KEYS_AT_50},
        "variant": "paper",
        "shared": {"seeds": 10},
        "paper": {
            "source": "Zhang, Zhou, Zhang and Qi, Table 1",
            "scores": {
                "vanilla_cnn (trim=1000)": 0.7201,
                "resnet (trim=1000)": 0.7020,
                "cnn_lstm (trim=1000)": 0.7359,
                "vit (trim=1000)": 0.6727,
            },
            "note": "The report only plots the shorter trials: 40% to 45% at 50 samples, and no gain beyond "
            "200. It uses a course's split of 2a. At 50 samples, resnet and cnn_lstm have shorter pools "
            "here.",
        },
    }
