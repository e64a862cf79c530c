"""What a forecast was asked for, so that an analysis can ask again with one thing changed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from protovar_jax.forecasts.scenarios.scenario import Scenario
from protovar_jax.model.kinds.censored import Bounds
from protovar_jax.posterior.posterior import Posterior
from protovar_jax.structural.identification import Shocks


class Arguments(NamedTuple):
    """Those of ``forecast``, with the fit as it was before any scenario or shock changed it."""

    posterior: Posterior
    scenario: Scenario | None
    exogenous: Float[np.ndarray, "horizon exogenous"]
    bounds: Mapping[str, Bounds] | None
    seed: int
    sweeps: int | None
    driven_by: Shocks | None
