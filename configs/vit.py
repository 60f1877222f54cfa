"""A vision transformer on convolved signals.

    jeeg train --config=vit
    jeeg train --config=vit:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Zhang et al., on BCI Competition IV 2a.

Its first layer filters every channel 20 times over, so its cost grows with the number of channels.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("vit")
    if papers.is_paper(variant):
        papers.zhang(config)
    return config
