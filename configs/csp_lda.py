"""Common spatial patterns (CSP) and linear discriminant analysis.

    jeeg train --config=csp_lda
    jeeg train --config=csp_lda:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Vinther (2024), on BCI Competition IV 2a.

It measures power over all frequencies that it is given, so filter a broadband recording with
--config.data.band=8,30.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("csp_lda")
    if papers.is_paper(variant):
        papers.vinther(config)
    return config
