"""A random forest on 54 tsfresh features a channel.

    jeeg train --config=features_forest
    jeeg train --config=features_forest:paper

The first is our recipe, on simulated MindBigData-like trials until data.source is set. The second has the
settings of Muglikar (2021), on MindBigData's EP1.01.txt. It keeps a step that flatters the scores: see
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
