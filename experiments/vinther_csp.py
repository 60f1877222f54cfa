"""CSP and LDA, scored by 10 folds and on a later session (Vinther, 2024, sections 4.2.1 and 5.1.1).

Folds mix the sessions, so they score higher. The two splits have different test trials, so no
statistical test compares them.

    jeeg study --config=vinther_csp          # small, simulated
    jeeg study --config=vinther_csp:paper
"""

from jeeg.papers import VINTHER_2B, VINTHER_DATASETS, is_paper

SPLITS = {
    "10 folds": {"split.protocol": "kfold", "split.folds": 10, "split.test_sessions": None},
    "session": {},
}
# Accuracy for each of SPLITS.
PUBLISHED = {"2a": (0.5959, 0.461), "2a_hands": (0.7867, 0.7199)}


def get_config(variant=None):
    study = {"title": "CSP and LDA, by folds and by session", "configs": ["csp_lda"], "compare": "scored"}
    if not is_paper(variant):
        return study | {"grid": {"scored": SPLITS}, "shared": {"seeds": 3, "data.size": (3, 2, 48)}}
    scores = {
        f"csp_lda (dataset={dataset}, scored={split})": score
        for dataset, row in PUBLISHED.items()
        for split, score in zip(SPLITS, row, strict=True)
    }
    note = "The thesis's text and table give different scores; we take the text's to be from the 10 folds."
    return study | {
        "variant": "paper",
        "grid": {"dataset": VINTHER_DATASETS, "scored": SPLITS},
        "shared": {"seeds": 3},
        "paper": {"source": "Vinther (2024), section 5.1", "scores": scores, "note": f"{note} {VINTHER_2B}"},
    }
