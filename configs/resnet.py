"""A long convolution and two residual blocks.

    jeeg train --config=resnet
    jeeg train --config=resnet:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Zhang et al., on BCI Competition IV 2a.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("resnet")
    if papers.is_paper(variant):
        papers.zhang(config, weight_decay=0.15)
    return config
