import threading
import warnings

import xarray as xr

import protovar_jax as pv
from protovar_jax.alerts import Warned, warnings_about


def test_a_result_carries_its_own_threads_warnings_whatever_the_filters():
    with warnings.catch_warnings(action="ignore"):
        warnings.warn("before", pv.DataWarning, stacklevel=1)
        warned = Warned()
        for _ in range(2):
            warnings.warn("ours", pv.NumericalWarning, stacklevel=1)
        warnings.warn("a library's", UserWarning, stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=("another fit's", pv.DataWarning))
        other.start()
        other.join()
    assert warnings_about(warned.about(xr.DataArray(0))) == ["ours"]
