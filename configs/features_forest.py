"""A random forest on 54 tsfresh features a channel.

    jeeg train --config=features_forest
    jeeg train --config=features_forest:paper

The default recipe runs on simulated MindBigData-like trials unless data.source is set. `:paper` has the
settings of Muglikar (2021), on MindBigData's EP1.01.txt. One of those settings inflates the scores: see
docs/models.md.

It needs the `features` extra. The features are slow to compute, so the simulated set is a small one.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("features_forest")
    if papers.is_paper(variant):
        papers.muglikar(config)
        config.model.standardise = False
    else:
        config.data.source = "simulated:mindbigdata"
        config.data.size = (1, 1, 110)
    return config
