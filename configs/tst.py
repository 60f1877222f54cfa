"""The time series transformer of Zerveas et al. (2021).

    jeeg train --config=tst
    jeeg train --config=tst:paper

The default recipe runs on simulated MindBigData-like trials unless data.source is set. `:paper` has the
settings of Muglikar (2021), on MindBigData's EP1.01.txt. Two of those settings inflate the scores: see
docs/models.md.

The recipe joins consecutive samples into at most 64 tokens, because the cost of attention is quadratic in
their number.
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
