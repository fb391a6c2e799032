"""The one way from a table to features, for `run`, `train` and `predict`. No sockets.

`read` makes a grid of cells. Each site states `facts` about its grid, from which all decide on the
same `schema`. `encode` turns the grid into samples by that schema, or by a saved model's.
"""
