"""Meta-training, which trains a competition by how well searches do with it.

A model may first imitate a hand-written competition. An evolution strategy then improves it,
scoring each candidate by whole inner runs. Start reading at `trainer.py`.
"""
