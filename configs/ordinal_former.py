"""A transformer on histograms of ordinal (rank) patterns, for each channel and delay.

    jeeg train --config=ordinal_former
    jeeg train --config=ordinal_former:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Vinther (2024), on BCI Competition IV 2a.

It sees only the order of values, unless model.amplitude is set. Delays and spans are in seconds, so they
suit any sampling rate. The recipe holds no trials out for validation, so `jeeg tune` needs split.validation
set. The model is jeeg's own; `:paper` trains it as the thesis trains its token models.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("ordinal_former")
    if papers.is_paper(variant):
        papers.vinther(config, epochs=100)
    else:
        config.data.resample = 125.0
        config.split.validation = 0.0
        # A delay for every sample up to 128 ms: the long ones tell neighbouring rhythms apart.
        delays = tuple(samples / 125 for samples in range(1, 17))
        config.model.update(delays=delays, span=0.5, layers=1, dropout=0.3)
        config.train.update(epochs=15, learning_rate=5e-3, weight_decay=0.3, select="last")
        config.augment.update(recombine=0.5, segments=4, shift=0.05)
    return config
