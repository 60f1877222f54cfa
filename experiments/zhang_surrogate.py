"""Training with and without Fourier-transform surrogates (Zhang, Zhou, Zhang and Qi, section 2.4).

jeeg study --config=zhang_surrogate          # one model, simulated
jeeg study --config=zhang_surrogate:paper
"""

from jeeg.papers import is_paper

PROBABILITIES = (0, 0.5)
# Accuracy for each of PROBABILITIES.
PUBLISHED = {
    "vanilla_cnn": (0.720, 0.711),
    "resnet": (0.702, 0.634),
    "cnn_lstm": (0.736, 0.673),
    "vit": (0.673, 0.607),
}


def get_config(variant=None):
    study = {
        "title": "Fourier-transform surrogates",
        "grid": {"augment.surrogate": PROBABILITIES},
        "compare": "augment.surrogate",
        "baseline": 0,
    }
    if not is_paper(variant):
        small = {"seeds": 3, "data.size": (3, 2, 48), "data.trim": 500, "train.epochs": 10}
        return study | {"configs": ["vanilla_cnn"], "shared": small}
    scores = {
        f"{model} (surrogate={probability})": score
        for model, row in PUBLISHED.items()
        for probability, score in zip(PROBABILITIES, row, strict=True)
    }
    note = "The report uses a course's split of 2a, not the competition's two sessions."
    return study | {
        "configs": list(PUBLISHED),
        "variant": "paper",
        "shared": {"seeds": 10},
        "paper": {"source": "Zhang, Zhou, Zhang and Qi, section 2.4", "scores": scores, "note": note},
    }
