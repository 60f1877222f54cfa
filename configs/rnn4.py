"""Four plain recurrent layers on the raw samples.

    jeeg train --config=rnn4
    jeeg train --config=rnn4:paper

The first is our recipe, on simulated motor imagery until data.source is set. The second has the settings of
Hager et al., on BCI Competition IV 2a.

The recipe joins neighbouring samples into at most 100 steps and averages over them, which shortens the
gradient's path.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("rnn4")
    if papers.is_paper(variant):
        papers.hager(config, trim=600, epochs=100)
    else:
        config.model.update(max_steps=100, readout="mean")
        config.train.clip_norm = 1.0
    return config
