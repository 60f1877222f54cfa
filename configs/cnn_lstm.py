"""Four convolution blocks, then LSTM layers over the feature maps.

    jeeg train --config=cnn_lstm
    jeeg train --config=cnn_lstm:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Zhang et al., on BCI Competition IV 2a.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("cnn_lstm")
    if papers.is_paper(variant):
        papers.zhang(config)
    else:
        config.model.dropout = 0.25
    return config
