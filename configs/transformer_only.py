"""A transformer with samples as tokens and channels as their embedding.

    jeeg train --config=transformer_only
    jeeg train --config=transformer_only:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Vinther (2024), on BCI Competition IV 2a.

The recipe joins consecutive samples into at most 250 tokens, because the cost of attention is quadratic in
their number.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("transformer_only")
    if papers.is_paper(variant):
        papers.vinther(config, epochs=100)
    else:
        config.model.update(max_steps=250, dropout=0.3)
    return config
