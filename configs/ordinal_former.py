"""A transformer on the shares of rank patterns, for each channel and delay.

    jeeg train --config=ordinal_former
    jeeg train --config=ordinal_former:paper

The first is our recipe, on simulated motor imagery until data.source is set. The second has the settings of
Vinther (2024), on BCI Competition IV 2a.

It sees only the order of values, unless model.amplitude is set. Delays and spans are in seconds, so they
suit any sampling rate. The model is jeeg's own; `:paper` trains it as the thesis trains its token models.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("ordinal_former")
    if papers.is_paper(variant):
        papers.vinther(config, epochs=100)
    else:
        config.model.update(layers=1, span=0.5)
        config.train.update(epochs=25, learning_rate=5e-3, select="last")
        config.augment.update(recombine=0.5, shift=0.05)
    return config
