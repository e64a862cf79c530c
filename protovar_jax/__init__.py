"""Large Bayesian VARs with binary, censored and missing series (Chan and Pfarrhofer, 2025).

``__init__.pyi`` lists the public names. They are imported on first use, so that the command line
answers without loading JAX.
"""

import time

import lazy_loader

__version__ = "0.1.0"

# For the compile cache, which must know whether the files have changed under this process.
IMPORTED_AT = time.time()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
