"""Predict a room's response between any source and any receiver from a few dozen of each.

The public interface is `krr_tf.plots`, `krr_tf.kernels` and the names in `__init__.pyi`, where type
checkers read them too. They load on first use, so that importing the package does not import
TensorFlow.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
