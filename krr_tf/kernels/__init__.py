"""Kernels: immutable records of parameters, one file each, with behaviour by dispatch.

The names in `__init__.pyi` are public: they are what a user's own kernel needs.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
