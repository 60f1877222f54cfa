"""The forms of the operations that are fast on a CPU. `ops.backend` chooses them."""
