"""Estimate a queue's parameters from measured periods. `fit` is the main entry point."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
