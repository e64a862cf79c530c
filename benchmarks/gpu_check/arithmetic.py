"""How much dense float64 algebra a program holds, and how fast the device can do that at best."""

import math
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from benchmarks import measure


def float64_limit(size: int) -> float:
    """Operations a second, in a product of two square matrices of that size."""
    matrix, product = (
        jax.random.normal(jax.random.key(0), (size, size), float),
        jax.jit(jax.numpy.matmul),
    )
    runs = [measure.seconds(lambda: product(matrix, matrix).block_until_ready()) for _ in range(4)]
    return 2 * size**3 / min(runs)


def operations(jaxpr: Any) -> float:
    """Those of its products, factorisations and solves. A loop of unknown length counts once."""
    total = 0.0
    for equation in jaxpr.eqns:
        shapes = [each.aval.shape for each in (*equation.invars, *equation.outvars)]
        match equation.primitive.name:
            case "dot_general":
                summed = math.prod(shapes[0][k] for k in equation.params["dimension_numbers"][0][0])
                total += 2 * summed * math.prod(shapes[-1])
            case "cholesky":
                total += shapes[0][-1] * math.prod(shapes[0]) / 3
            case "triangular_solve":
                total += shapes[0][-1] * math.prod(shapes[-1])
        inner = sum(map(operations, jaxprs_in_params(equation.params)))
        total += equation.params.get("length", 1) * inner
    return total
