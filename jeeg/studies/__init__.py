"""Train and compare many configs.

A study is read from its file into a `Design` (`design.py`), which is expanded into `Cell`s, one for each
model at each point of the grid (`cells.py`). `study.py` trains every cell in a work folder of its own, and
`reporting.py` compares them. `compare.py` compares results that already exist, and `tuning.py` is
`jeeg tune`.
"""
