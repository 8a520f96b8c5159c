"""Mixture models for incomplete data.

Names load on first use, so that importing the package costs nothing and PyMC is imported only
for a PyMC model. `__init__.pyi` lists them.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "sklearn"]  # `import *` must not need the extra
