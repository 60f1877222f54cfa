"""Four plain recurrent layers on the raw samples.

    jeeg train --config=rnn4
    jeeg train --config=rnn4:paper

The default recipe runs on simulated motor imagery unless data.source is set. `:paper` has the settings of
Hager et al., on BCI Competition IV 2a.

The recipe joins consecutive samples into at most 100 steps and averages the outputs over them, so that
gradients pass through fewer steps.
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
