"""Reproduction operators. Each factory is registered under its name."""

from nichekit_plugins.reproduction.operators import crossover, gaussian, iso_line, polynomial

__all__ = ["crossover", "gaussian", "iso_line", "polynomial"]
