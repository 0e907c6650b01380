"""Encoders that learn the competing descriptors, as in AURORA (Cully, 2019).

Each trains in generation 0, and then at intervals that grow by `interval`: with the default of
10, in generations 10, 30, 60, 100 and so on.
"""

from nichekit_plugins.encoders.autoencoders import lstm_autoencoder, mlp_autoencoder
from nichekit_plugins.encoders.linear import pca

__all__ = ["lstm_autoencoder", "mlp_autoencoder", "pca"]
