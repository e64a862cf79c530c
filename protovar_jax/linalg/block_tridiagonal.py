"""Cholesky factor, solves and products of a symmetric block-tridiagonal matrix.

Every routine is linear in the number of blocks. A matrix that is not positive definite gives
NaN, as in the rest of JAX: nothing is added to its diagonal.
"""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from protovar_jax.linalg.bands import extend

# Below this order a loop turn costs more than the arithmetic in it.
_SMALLEST_BLOCK = 12


class BlockTridiagonal(eqx.Module):
    """A symmetric matrix K of order ``size``, completed to whole blocks by an identity.

    ``diagonal[k]`` is block (k, k) and ``above[k]`` is block (k, k + 1); the last of those is zero.
    """

    diagonal: Float[Array, "blocks width width"]
    above: Float[Array, "blocks width width"]
    size: int = eqx.field(static=True)

    @classmethod
    def from_bands(cls, bands: Float[Array, "band size"], block_size: int | None = None) -> Self:
        """Cut a matrix in SciPy's lower band form into blocks at least as wide as its band."""
        size = bands.shape[1]
        bands = bands[:size]
        bandwidth = bands.shape[0] - 1
        if block_size is None:
            block_size = -(-size // max(1, size // max(bandwidth, _SMALLEST_BLOCK)))
        if block_size < max(bandwidth, 1):
            raise ValueError(
                f"block_size={block_size} is narrower than the band, so the matrix is not "
                f"block-tridiagonal. Use block_size >= {max(bandwidth, 1)}."
            )
        count = -(-size // block_size)
        rows = extend(bands, count * block_size).T.reshape(count, block_size, bandwidth + 1)
        # Re-reading with rows one shorter moves row i to the right by i, onto the diagonal.
        rows = jnp.pad(rows, ((0, 0), (0, 0), (0, 2 * block_size - bandwidth)))
        panel = rows.reshape(count, -1)[:, :-block_size].reshape(count, block_size, -1)
        upper = panel[:, :, :block_size]
        return cls(upper + jnp.triu(upper, 1).mT, panel[:, :, block_size:], size)


class BlockCholesky(eqx.Module):
    """The lower factor L of K = L L'.

    ``inverted[k]`` is the inverse of block (k, k), so that a solve is a scan of small products.
    ``above[k]`` is block (k, k + 1) of L'.
    """

    inverted: Float[Array, "blocks width width"]
    above: Float[Array, "blocks width width"]
    size: int = eqx.field(static=True)


def multiply(matrix: BlockTridiagonal, vector: Float[Array, " size"]) -> Float[Array, " size"]:
    """The product K x. It has no recursion, so all blocks are done at once."""
    blocks = _split(vector, matrix.above)
    product = (
        jnp.einsum("kij,kj->ki", matrix.diagonal, blocks)
        + jnp.einsum("kij,kj->ki", matrix.above, jnp.roll(blocks, -1, axis=0))
        + jnp.roll(jnp.einsum("kij,ki->kj", matrix.above, blocks), 1, axis=0)
    )
    return product.reshape(-1)[: matrix.size]


def cholesky(matrix: BlockTridiagonal) -> BlockCholesky:
    """Factorise K = L L'."""
    identity = jnp.eye(matrix.diagonal.shape[1], dtype=matrix.diagonal.dtype)

    def eliminate(fill: Array, blocks: Any) -> tuple[Array, Any]:
        diagonal, above = blocks
        lower = lax.linalg.cholesky(diagonal - fill, symmetrize_input=False)
        inverse = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
        above = inverse @ above
        return above.T @ above, (inverse, above)

    _, (inverse, above) = lax.scan(
        eliminate, jnp.zeros_like(matrix.diagonal[0]), (matrix.diagonal, matrix.above)
    )
    return BlockCholesky(inverse, above, matrix.size)


def solve_lower(
    factor: BlockCholesky, right: Float[Array, "size *columns"]
) -> Float[Array, "size *columns"]:
    """Solve L x = b."""

    def substitute(carried: Array, blocks: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, above, block = blocks
        solved = inverse @ (block - carried)
        return _transposed_product(above, solved), solved

    blocks = _split(right, factor.above)
    _, solved = lax.scan(
        substitute, jnp.zeros_like(blocks[0]), (factor.inverted, factor.above, blocks)
    )
    return solved.reshape(-1, *right.shape[1:])[: factor.size]


def solve_upper(
    factor: BlockCholesky, right: Float[Array, "size *columns"]
) -> Float[Array, "size *columns"]:
    """Solve L' x = b. Standard normal b gives a draw with precision K."""

    def substitute(following: Array, blocks: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, above, block = blocks
        solved = _transposed_product(inverse, block - above @ following)
        return solved, solved

    blocks = _split(right, factor.above)
    _, solved = lax.scan(
        substitute,
        jnp.zeros_like(blocks[0]),
        (factor.inverted, factor.above, blocks),
        reverse=True,
    )
    return solved.reshape(-1, *right.shape[1:])[: factor.size]


def solve(
    factor: BlockCholesky, right: Float[Array, "size *columns"]
) -> Float[Array, "size *columns"]:
    """Solve K x = b."""
    return solve_upper(factor, solve_lower(factor, right))


def log_determinant(factor: BlockCholesky) -> Float[Array, ""]:
    """log |K|."""
    return -2 * jnp.log(jnp.diagonal(factor.inverted, axis1=1, axis2=2)).sum()


def inverse_diagonal(factor: BlockCholesky) -> Float[Array, " size"]:
    """The diagonal of K⁻¹, by Takahashi's recursion over its diagonal blocks."""

    def previous(following: Array, blocks: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse, above = blocks
        gain = inverse.T @ above
        block = inverse.T @ inverse + gain @ following @ gain.T
        return block, jnp.diag(block)

    blocks = (factor.inverted, factor.above)
    _, diagonal = lax.scan(previous, jnp.zeros_like(factor.above[0]), blocks, reverse=True)
    return diagonal.reshape(-1)[: factor.size]


def _split(right: Array, blocks: Array) -> Array:
    count, width, _ = blocks.shape
    padding = [(0, count * width - right.shape[0])] + [(0, 0)] * (right.ndim - 1)
    return jnp.pad(right, padding).reshape(count, width, *right.shape[1:])


def _transposed_product(matrix: Array, right: Array) -> Array:
    return jnp.tensordot(matrix, right, axes=(0, 0))
