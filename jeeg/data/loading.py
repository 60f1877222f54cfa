"""From a source to prepared `Trials`."""

from pathlib import Path
from typing import Any

import numpy as np

from jeeg import schema
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError
from jeeg.trials import Trials


def load(source: Any = "simulated", **keys: Any) -> Trials:
    """Read and prepare trials; `keys` are the `data.*` config keys."""
    return load_trials(schema.build(DataSettings, keys, "data."), source)


def load_trials(settings: DataSettings, source: Any = None) -> Trials:
    """Read `source`, or else `settings.source`."""
    from jeeg.data.simulated import PARADIGMS, simulate

    source = settings.source if source is None else source
    if isinstance(source, Trials):
        return source
    if source in PARADIGMS:
        return simulate(source, settings.size)
    path = Path(source)
    if not path.exists():
        raise DataError(f"There is no file or folder {path}.")
    files = [dict(np.load(file)) for file in (sorted(path.glob("*.npz")) if path.is_dir() else [path])]
    X, y = (np.concatenate([file[key] for file in files]) for key in ("X", "y"))
    ids: dict[str, Any] = {
        key: np.concatenate([np.broadcast_to(file.get(key, 1), len(file["y"])) for file in files])
        for key in ("subject", "session")
    }
    return Trials(X, y, float(files[0]["sfreq"]), ch_names=files[0].get("ch_names"), name=path.stem, **ids)
