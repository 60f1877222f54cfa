"""Random convolutions and ridge regression, after Dempster et al. (2020).

    jeeg train --config=rocket
    jeeg train --config=rocket:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Hager et al., on BCI Competition IV 2a.

The recipe has a fifth of the usual 10,000 kernels.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("rocket")
    if papers.is_paper(variant):
        papers.hager(config, trim=1000)
    else:
        config.model.kernels = 2000
    return config
