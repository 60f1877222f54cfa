"""The data and training settings that all models of one paper share.

A config's `:paper` variant calls one of these on a default config, and then sets what is the model's own.
"""

from ml_collections import ConfigDict

from jeeg.errors import ConfigError


def is_paper(variant: str | None) -> bool:
    """Tell `NAME:paper` from `NAME`, and refuse any other variant."""
    if variant and variant != "paper":
        raise ConfigError(f"Unknown variant '{variant}'. This config has one, ':paper'.")
    return bool(variant)


def vinther(config: ConfigDict, epochs: int = 900) -> None:
    """Vinther (2024): BCI Competition IV 2a, pooled. For 2b, set `data.source` to `moabb:BNCI2014_004`."""
    config.data.update(source="moabb:BNCI2014_001", scale="zscore")
    config.split.update(protocol="pooled", validation=0.2)
    _adam(config, epochs=epochs, batch_size=64, learning_rate=1e-4, weight_decay=1e-4, select="last")


def muglikar(config: ConfigDict, learning_rate: float | None = None) -> None:
    """Muglikar (2021): MindBigData's EPOC file, 11 classes. Networks pass their learning rate.

    Two of its steps flatter the scores: outliers are dropped from the digit classes alone, and networks are
    scored by the mean of their last five epochs.
    """
    config.data.update(source="EP1.01.txt", smooth=5, scale="minmax", outliers="paper", per_class=159)
    if learning_rate is None:
        config.split.update(protocol="kfold", folds=10, validation=0.0)
        return
    config.split.update(protocol="pooled", test_fraction=0.1, validation=0.0)
    _adam(config, epochs=50, batch_size=32, learning_rate=learning_rate, select="last", score_last_epochs=5)


def zhang(config: ConfigDict, weight_decay: float = 1e-3) -> None:
    """Zhang, Zhou, Zhang and Qi: 2a, pooled, with label smoothing, a schedule and early stopping.

    The report gives no values for these, nor a learning rate or a batch size. Those here are ours.
    """
    config.data.update(source="moabb:BNCI2014_001", trim=1000)
    config.split.update(protocol="pooled", validation=0.2)
    _adam(config, epochs=200, batch_size=64, learning_rate=1e-3, weight_decay=weight_decay, select="best")
    config.train.update(label_smoothing=0.1, schedule="cosine", monitor="loss", patience=20)


def aristimunha(config: ConfigDict) -> None:
    """Aristimunha, Cattan and Andreev (2024): its first P300 set, unscaled, in 5 groups of subjects."""
    config.data.update(source="moabb:BNCI2014_008", window=(0.0, 1.0), band=(1.0, 24.0), filter="iir")
    config.data.update(resample=128.0, scale="none")
    config.split.update(protocol="cross_subject", folds=5, validation=0.2)
    _adam(config, epochs=300, batch_size=32, learning_rate=1e-4, weight_decay=1e-5, patience=50)


def hager(config: ConfigDict, trim: int, epochs: int | None = None, batch_size: int = 64) -> None:
    """Hager, Perrott, Das and Aryan: the first `trim` samples of 2a, max-pooled. Networks pass epochs."""
    config.data.update(source="moabb:BNCI2014_001", trim=trim, scale="none")
    config.split.update(protocol="pooled", validation=0.1)
    if epochs is None:
        config.data.update(pool=2, pooling="max")
        return
    config.augment.update(downsample=2, downsample_noise=0.5)
    # A penalty of 1e-3 times the squared weights has a gradient of 2e-3 times the weights.
    _adam(config, epochs=epochs, batch_size=batch_size, learning_rate=1e-3, weight_decay=2e-3, select="last")
    config.train.betas = (0.9, 0.99)


def _adam(config: ConfigDict, **keys: object) -> None:
    """Plain Adam at a constant rate, with weight decay as an L2 penalty."""
    config.train.update({"optimizer": "adam", "weight_decay": 0.0, "schedule": "constant"} | keys)
