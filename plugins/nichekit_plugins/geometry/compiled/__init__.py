"""The neighbour searches for a CPU, which work on NumPy arrays and are compiled by Numba.

`search`, `update` and `removal` are the entry points that `geometry.dispatch` calls. They build a
`tree`, and search it with `walk` or `pairs`. These modules share a few words:

A point has an integer *rank*, and a query has an integer *limit*. A query accepts only points whose
rank is below its limit, which is how "fitter" and "alive" are expressed.

A query's *list* holds its nearest points so far, as sorted squared distances and their indices. Its
*reach* is the squared distance beyond which no point can enter that list. With `by_index`, the
lower index wins between equally near points. Without it, either may.

A leaf of the tree holds LEAF points, one in each *lane* of a vector instruction.
"""
