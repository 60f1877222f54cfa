"""One module for each command of jeeg/main.py. They parse options, call the library, and print.

A command's module has `add_arguments(parser)` and `execute(args)`, which returns the exit status. It imports
JAX, MNE and pandas only inside functions, so that `--help` stays quick. `args.overrides` maps the key of each
`--config.KEY=VALUE` flag to its text. To add a command, write such a module and add a line to `COMMANDS`.
"""
