"""Makes tasks whose evaluation is an episode, in which a policy acts in a JAX environment.

`task.py` assembles such a task. `rules.py` defines one episode, and `player.py` plays batches.
"""
