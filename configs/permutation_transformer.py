"""A transformer on the rank patterns of short windows.

    jeeg train --config=permutation_transformer
    jeeg train --config=permutation_transformer:paper

The first is our recipe, on simulated motor imagery until data.source is set. The second has the settings of
Vinther (2024), on BCI Competition IV 2a.

The recipe averages each channel's tokens, so that it cannot learn the trials by heart. Attention runs over
the tokens of all channels at once, which is slow with many; ordinal_former is the cheap relative.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("permutation_transformer")
    if papers.is_paper(variant):
        papers.vinther(config, epochs=100)
    else:
        config.model.update(window=4, stride=11, readout="mean", dropout=0.1)
    return config
