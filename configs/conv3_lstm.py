"""Three convolution blocks, a dense layer and an LSTM.

    jeeg train --config=conv3_lstm
    jeeg train --config=conv3_lstm:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Hager et al., on BCI Competition IV 2a.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("conv3_lstm")
    if papers.is_paper(variant):
        papers.hager(config, trim=800, epochs=200)
    else:
        config.model.dropout = 0.3
    return config
