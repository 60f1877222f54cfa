"""What a network has learnt and where the classes differ, as arrays. `report/` plots them.

`probing.explain` returns the `Explanation` of a trained network. `separability.measure_separability`
describes the data alone, with no model.
"""
