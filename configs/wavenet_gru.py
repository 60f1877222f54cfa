"""Nine causal convolutions of doubling dilation, and a GRU.

    jeeg train --config=wavenet_gru
    jeeg train --config=wavenet_gru:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Hager et al., on BCI Competition IV 2a.

The recipe averages the GRU's outputs over time.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("wavenet_gru")
    if papers.is_paper(variant):
        papers.hager(config, trim=800, epochs=100)
    else:
        config.model.readout = "mean"
    return config
