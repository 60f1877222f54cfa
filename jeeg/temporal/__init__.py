"""Decoding over time: a linear decoder for each time sample. Arrays in, arrays out, and no I/O.

- `decoding.py`: `decode_over_time`, which puts the result together. Start here.
- `analyses.py`: which trials are decoded together, and their folds from `splits/`.
- `ridge.py`: the batched solve, and the time course, matrix and patterns that come from it.
- `scoring.py`: what is fitted and how it is scored, for classes and for a number.
- `clusters.py`: the cluster-based permutation tests.
"""
