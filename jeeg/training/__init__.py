"""Train networks in JAX, many runs at once. A run is one seed on one fold.

From the outside in:

- `loop` runs the epochs. It takes a `task.Task` for each run, and gives back a `task.Outcome`.
- `tracker` follows one run on the host: its batches, its history, its best weights and early stopping.
- `placement` decides how many runs train at once, and `slots` holds their state on the devices.
- `program` loops the step over batches, vmaps it over runs and shards it over devices.
- `step` is one run's training step, as a pure function of a `flat_network.Network`.

These support them: `augmentation` and `target_handlers` (what differs between classification and regression);
`compile_cache` and `kernel_build` (compiled code); `checkpoints`; and `distributed` (several processes).
"""
