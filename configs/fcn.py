"""The fully convolutional network of Wang et al. (2016).

    jeeg train --config=fcn
    jeeg train --config=fcn:paper

The default recipe runs on simulated MindBigData-like trials unless data.source is set. `:paper` has the
settings of Muglikar (2021), on MindBigData's EP1.01.txt. Two of those settings inflate the scores: see
docs/models.md.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("fcn")
    if papers.is_paper(variant):
        papers.muglikar(config, learning_rate=5.75e-4)
        config.model.taps = (3, 5, 3)
    else:
        config.data.source = "simulated:mindbigdata"
    return config
