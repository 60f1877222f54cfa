"""A transformer on the ordinal (rank) patterns of short windows.

    jeeg train --config=permutation_transformer
    jeeg train --config=permutation_transformer:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Vinther (2024), on BCI Competition IV 2a.

The recipe averages each channel's tokens, which limits overfitting. Attention runs over the tokens of all
channels at once, which is slow with many channels; ordinal_former is a cheaper alternative.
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
