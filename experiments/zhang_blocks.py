"""A ResNet of one to four residual blocks (Zhang, Zhou, Zhang and Qi, section 1.3).

jeeg study --config=zhang_blocks          # small, simulated
jeeg study --config=zhang_blocks:paper
"""

from jeeg.papers import is_paper

# The report gives the widths of the first two.
WIDTHS = (22, 24, 26, 28)


def get_config(variant=None):
    study = {
        "title": "Residual blocks",
        "configs": ["resnet"],
        "grid": {"blocks": {count: {"model.blocks": WIDTHS[:count]} for count in range(1, 5)}},
        "baseline": 2,
    }
    if not is_paper(variant):
        return study | {"shared": {"seeds": 3, "data.size": (3, 2, 48), "data.trim": 500, "train.epochs": 10}}
    return study | {
        "variant": "paper",
        "shared": {"seeds": 10},
        "paper": {
            "source": "Zhang, Zhou, Zhang and Qi, Table 1",
            "scores": {"resnet (blocks=2)": 0.7020},
            "others": {"valid_accuracy": {"resnet (blocks=2)": 0.7160}},
            "note": "The report gives no other score, and says only that one block underfits and that more "
            "than two overfit. It uses a course's split of 2a.",
        },
    }
