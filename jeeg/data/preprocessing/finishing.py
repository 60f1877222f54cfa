"""SHIM: compat.py must map "data.prepare.finishing" to "data.preprocessing.trial_steps"."""
