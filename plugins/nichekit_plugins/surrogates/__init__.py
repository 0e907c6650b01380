"""Models that predict an evaluation, so that only promising offspring are paid for."""

from nichekit_plugins.surrogates.screening import screened

__all__ = ["screened"]
