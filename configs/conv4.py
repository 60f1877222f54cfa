"""Four blocks of convolution and max pooling.

    jeeg train --config=conv4
    jeeg train --config=conv4:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Hager et al., on BCI Competition IV 2a.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("conv4")
    if papers.is_paper(variant):
        papers.hager(config, trim=550, epochs=50)
    else:
        config.model.dropout = 0.3
    return config
