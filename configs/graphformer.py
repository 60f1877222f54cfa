"""Convolutions on a learnt graph of electrodes, then a transformer.

    jeeg train --config=graphformer
    jeeg train --config=graphformer:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Vinther (2024), on BCI Competition IV 2a.

The recipe gives each electrode learnt band powers as its features. The thesis gives it raw samples, with a
weight for each.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("graphformer")
    if papers.is_paper(variant):
        papers.vinther(config, epochs=100)
    else:
        config.model.update(nodes="power", directed=False, dropout=0.2)
        config.train.update(epochs=15, learning_rate=5e-3, select="last")
        config.augment.update(recombine=0.5, shift=0.05)
    return config
