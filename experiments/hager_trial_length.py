"""How many samples of a trial a four-layer CNN needs (Hager, Perrott, Das and Aryan, Table 4).

jeeg study --config=hager_trial_length          # three lengths, simulated
jeeg study --config=hager_trial_length:paper
"""

from jeeg.papers import is_paper

TRIMS = range(100, 1001, 100)
PUBLISHED = (0.5192, 0.6275, 0.7201, 0.7133, 0.6997, 0.7065, 0.6885, 0.6682, 0.7088, 0.6795)


def get_config(variant=None):
    study = {"title": "Trial length", "configs": ["conv4"], "baseline": 1000}
    if not is_paper(variant):
        small = {"seeds": 3, "data.size": (3, 2, 48), "train.epochs": 10}
        return study | {"grid": {"data.trim": [100, 300, 1000]}, "shared": small}
    return study | {
        "variant": "paper",
        "grid": {"data.trim": TRIMS},
        "shared": {"seeds": 10},
        "paper": {
            "source": "Hager, Perrott, Das and Aryan, Table 4",
            "scores": {f"conv4 (trim={trim})": score for trim, score in zip(TRIMS, PUBLISHED, strict=True)},
            "note": "The report uses a course's split of 2a, not the competition's two sessions.",
        },
    }
