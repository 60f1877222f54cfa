"""Five stacked LSTM layers on the raw samples.

    jeeg train --config=lstm
    jeeg train --config=lstm:paper

The default recipe runs on simulated MindBigData-like trials unless data.source is set. `:paper` has the
settings of Muglikar (2021), on MindBigData's EP1.01.txt. Two of those settings inflate the scores: see
docs/models.md.

The recipe joins consecutive samples into at most 64 steps and averages the outputs over them, so that
gradients pass through fewer steps.
"""

from ml_collections import ConfigDict

from jeeg import default_config, papers


def get_config(variant: str | None = None) -> ConfigDict:
    config = default_config("lstm")
    if papers.is_paper(variant):
        papers.muglikar(config, learning_rate=1.4e-5)
    else:
        config.data.source = "simulated:mindbigdata"
        config.model.update(max_steps=64, readout="mean")
        config.train.clip_norm = 1.0
    return config
