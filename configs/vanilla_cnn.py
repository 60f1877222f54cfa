"""A filter bank and a grouped convolution, much like EEGNet.

    jeeg train --config=vanilla_cnn
    jeeg train --config=vanilla_cnn:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Zhang et al., on BCI Competition IV 2a.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("vanilla_cnn")
    if papers.is_paper(variant):
        papers.zhang(config)
    return config
