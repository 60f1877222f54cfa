"""The time series transformer of Zerveas et al. (2021).

    jeeg train --config=tst
    jeeg train --config=tst:paper

The first is our recipe, on simulated MindBigData-like trials until data.source is set. The second has the
settings of Muglikar (2021), on MindBigData's EP1.01.txt. It keeps two steps that flatter the scores: see
docs/models.md.

The recipe joins neighbouring samples into at most 64 tokens, because attention costs the square of their
count.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("tst")
    if papers.is_paper(variant):
        papers.muglikar(config, learning_rate=1.4e-5)
    else:
        config.data.source = "simulated:mindbigdata"
        config.model.max_steps = 64
        config.train.learning_rate = 3e-4
    return config
