"""Block-tridiagonal linear algebra as scans. It knows no statistics."""

from protovar_jax.linalg.block_tridiagonal import (
    BlockCholesky,
    BlockTridiagonal,
    cholesky,
    inverse_diagonal,
    log_determinant,
    multiply,
    solve,
    solve_lower,
    solve_upper,
)

__all__ = [
    "BlockCholesky",
    "BlockTridiagonal",
    "cholesky",
    "inverse_diagonal",
    "log_determinant",
    "multiply",
    "solve",
    "solve_lower",
    "solve_upper",
]
