# SHIM: runs.stages -> runs.fitting
import contextlib
from typing import Any

from jeeg.runs.fitting import describe, estimate, fit, fit_and_store, fit_in_memory

__all__ = ["describe", "estimate", "fit", "fit_and_store", "fit_in_memory"]


def compiling_ahead(following: Any, config: Any, data: Any, progress: Any) -> Any:  # SHIM: pass `progress` on
    return contextlib.nullcontext(progress)
