"""Five stacked LSTM layers on the raw samples.

    jeeg train --config=lstm
    jeeg train --config=lstm:paper

The first is our recipe, on simulated MindBigData-like trials until data.source is set. The second has the
settings of Muglikar (2021), on MindBigData's EP1.01.txt. It keeps two steps that flatter the scores: see
docs/models.md.

The recipe joins neighbouring samples into at most 64 steps and averages over them, which shortens the
gradient's path.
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
