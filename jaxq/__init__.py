"""Exact, differentiable busy-period laws of queues, and batched simulators."""

import pkgutil
import time as _time

import lazy_loader

# Lets a checkout find `jaxq.inference`, whose folder stands beside this one.
__path__ = pkgutil.extend_path(__path__, __name__)

# The names in __init__.pyi load on first use, so that `jaxq --help` need not import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# The cache of traced programs must know whether the source has changed since.
_IMPORTED_AT = _time.time()
