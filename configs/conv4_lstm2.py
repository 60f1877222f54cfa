"""Four convolution blocks, a dense layer and two LSTMs.

    jeeg train --config=conv4_lstm2
    jeeg train --config=conv4_lstm2:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Hager et al., on BCI Competition IV 2a.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("conv4_lstm2")
    if papers.is_paper(variant):
        papers.hager(config, trim=550, epochs=150, batch_size=32)
    else:
        config.model.dropout = 0.3
    return config
