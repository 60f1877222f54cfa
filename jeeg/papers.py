"""The data and training settings of the papers that jeeg reproduces, for configs/ and experiments/.

A config's `:paper` variant passes a default config to the function named after the paper's first author,
which changes it in place. The config then sets whatever is specific to its model. "2a" and "2b" are the
motor imagery datasets of BCI Competition IV. docs/models.md lists the differences from the papers.
"""

from typing import Any

from ml_collections import ConfigDict

from jeeg.errors import ConfigError

# Axes of a study's grid, and notes for its report. VINTHER_2B explains "2a_hands".
VINTHER_DATASETS = {
    "2a": {"data.source": "moabb:BNCI2014_001"},
    "2a_hands": {"data.source": "moabb:BNCI2014_001", "data.events": "left_hand,right_hand"},
    "2b": {"data.source": "moabb:BNCI2014_004"},
}
VINTHER_2B = (
    "The thesis's scores for 2b are compared with 2a_hands, the left and right hand of 2a. That is inferred "
    "from its 2,592 trials and from parameter counts that need 22 channels; the competition's 2b has 3."
)
MUGLIKAR_DEVICES = {
    "EPOC": {"data.source": "EP1.01.txt", "data.smooth": 5, "data.per_class": 159},
    "Muse": {"data.source": "MU.txt", "data.smooth": 10, "data.per_class": 900},
}
MUGLIKAR_BINARY = (
    "The thesis's binary task, binary_by_code, draws equally many trials of each of the 11 codes and then "
    "relabels them. So always predicting 'digit' has an accuracy of 90.9% and a weighted F1 of 86.6%. "
    "--config.grid.data.task=binary gives two classes of equal size."
)

# The datasets of docs/results.md. Each source is a placeholder, which --config.data.source must replace.
_RECORDINGS: dict[str, dict[str, Any]] = {
    "2b": {"data.source": "2B_FOLDER", "split.test_sessions": (4, 5)},
    "eegmmidb": {
        "data": {"events": "T1=left,T2=right", "window": (0, 4), "sessions": (4, 8, 12)},
        "data.source": "EEGMMIDB_FOLDER",
        "split": {"protocol": "cross_subject", "folds": 5},
    },
    "p300": {
        "data": {"events": "-1=NonTarget,1=Target", "window": (0, 0.8), "band": (1, 24)},
        "data.source": "GTEC_FOLDER",
        "split.protocol": "cross_subject",
        "train.class_weights": "balanced",
    },
    "ssvep": {"data.source": "EXO_FOLDER", "data.window": (2, 4), "data.band": (8, 30)},
}


def recordings(variant: str, *known: str) -> dict[str, Any]:
    """Return the config keys that read and split one of the datasets of docs/results.md.

    The data is resampled to 62.5 Hz, a quarter of Vinther's rate, so that a study takes minutes on one core.

    Args:
        variant: The dataset that the user asked for, as in `--config=STUDY:2b`.
        known: The datasets that the study supports.

    Raises:
        ConfigError: If `variant` is not one of `known`.
    """
    if variant not in known:
        listed = ", ".join(f"':{name}'" for name in ("paper", *known))
        raise ConfigError(f"Unknown variant '{variant}'. This study has {listed}.")
    return _RECORDINGS[variant] | {"data.resample": 62.5}


def aristimunha_data(name: str) -> dict[str, Any]:
    """Return the source and the channels of one P300 dataset of Aristimunha, Cattan and Andreev (2024).

    The paper's section 2.4 swaps the channel lists of the BNCI and the Brain Invaders datasets, which lack
    the channels that it gives them.
    """
    is_bnci = name.startswith(("BNCI", "D1"))
    channels = "Cz,Oz,P3,P4,PO7,PO8,Pz" if is_bnci else "Cz,O1,O2,P3,P4,P7,P8,Pz,T7,T8"
    return {"data.source": f"moabb:{name}", "data.channels": channels}


def is_paper(variant: str | None) -> bool:
    """Return True for `NAME:paper` and False for `NAME`. Raise `ConfigError` for any other variant."""
    if variant and variant != "paper":
        raise ConfigError(f"Unknown variant '{variant}'. This config has one, ':paper'.")
    return bool(variant)


def vinther(config: ConfigDict, epochs: int = 900) -> None:
    """Vinther (2024): BCI Competition IV 2a, pooled. `VINTHER_DATASETS` has its other datasets."""
    config.data.update(source="moabb:BNCI2014_001", scale="zscore")
    config.split.update(protocol="pooled", validation=0.2)
    _use_adam(config, epochs=epochs, batch_size=64, learning_rate=1e-4, weight_decay=1e-4, select="last")


def muglikar(config: ConfigDict, learning_rate: float | None = None) -> None:
    """Muglikar (2021): MindBigData's EPOC file, 11 classes.

    Two of its steps inflate the scores: outliers are dropped from the digit classes alone, and networks are
    scored by the mean of their last five epochs.

    Args:
        config: The config to change.
        learning_rate: That of a network, which is tested on a 90/10 split. None is for a scikit-learn
            pipeline, which is tested by 10-fold cross-validation.
    """
    config.data.update(source="EP1.01.txt", smooth=5, scale="minmax", outliers="paper", per_class=159)
    if learning_rate is None:
        config.split.update(protocol="kfold", folds=10, validation=0.0)
        return
    config.split.update(protocol="pooled", test_fraction=0.1, validation=0.0)
    _use_adam(
        config, epochs=50, batch_size=32, learning_rate=learning_rate, select="last", score_last_epochs=5
    )


def zhang(config: ConfigDict, weight_decay: float = 1e-3) -> None:
    """Zhang, Zhou, Zhang and Qi: 2a, pooled, with label smoothing, a schedule and early stopping.

    The report gives no values for these, nor a learning rate or a batch size. Those here are ours,
    and so is the z-scoring.
    """
    config.data.update(source="moabb:BNCI2014_001", trim=1000)
    config.split.update(protocol="pooled", validation=0.2)
    _use_adam(config, epochs=200, batch_size=64, learning_rate=1e-3, weight_decay=weight_decay, select="best")
    config.train.update(label_smoothing=0.1, schedule="cosine", monitor="loss", patience=20)


def aristimunha(config: ConfigDict) -> None:
    """Aristimunha, Cattan and Andreev (2024): BNCI2014_008, unscaled, in 5 cross-subject folds."""
    config.data.update(source="moabb:BNCI2014_008", window=(0.0, 1.0), band=(1.0, 24.0), filter="iir")
    config.data.update(resample=128.0, scale="none")
    config.split.update(protocol="cross_subject", folds=5, validation=0.2)
    _use_adam(config, epochs=300, batch_size=32, learning_rate=1e-4, weight_decay=1e-5, patience=50)


def hager(config: ConfigDict, trim: int, epochs: int | None = None, batch_size: int = 64) -> None:
    """Hager, Perrott, Das and Aryan: 2a, pooled, with trials that are trimmed and max-pooled by 2.

    Args:
        config: The config to change.
        trim: The number of samples to keep, from the start of each trial.
        epochs: Those of a network, for which the pooling is part of the augmentation. None is for a
            scikit-learn pipeline.
        batch_size: That of a network.
    """
    config.data.update(source="moabb:BNCI2014_001", trim=trim, scale="none")
    config.split.update(protocol="pooled", validation=0.1)
    if epochs is None:
        config.data.update(pool=2, pooling="max")
        return
    config.augment.update(downsample=2, downsample_noise=0.5)
    # A penalty of 1e-3 times the squared weights has a gradient of 2e-3 times the weights.
    _use_adam(
        config, epochs=epochs, batch_size=batch_size, learning_rate=1e-3, weight_decay=2e-3, select="last"
    )
    config.train.betas = (0.9, 0.99)


def _use_adam(config: ConfigDict, **train_keys: object) -> None:
    """Train with plain Adam at a constant learning rate. Its weight decay is an L2 penalty."""
    config.train.update({"optimizer": "adam", "weight_decay": 0.0, "schedule": "constant"} | train_keys)
