"""Implementations in `jax.numpy` that are fast on a CPU. `ops.backend` decides when they run."""
