"""A vision transformer on convolved signals.

    jeeg train --config=vit
    jeeg train --config=vit:paper

The first is our recipe, on simulated motor imagery until data.source is set. The second has the settings of
Zhang et al., on BCI Competition IV 2a.

Its first layer filters every channel 20 times over, so its cost grows with the count of channels.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("vit")
    if papers.is_paper(variant):
        papers.zhang(config)
    return config
