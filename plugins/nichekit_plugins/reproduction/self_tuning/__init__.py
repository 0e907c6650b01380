"""`adaptive`, an operator that finds its own step sizes.

Each offspring is made by a *recipe*: a kind of step, a size, and a rule for choosing its parent.
A bandit shifts the draw toward the recipes whose offspring have added most to the population.
"""
