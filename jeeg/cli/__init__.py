"""One module for each command.

A module has `add_arguments(parser)` and `execute(args) -> int`, and imports the library inside `execute`, so
that `--help` stays quick. `args.overrides` maps each `--config.KEY=VALUE` flag's key to its text.
"""
