"""Least squares at each frequency line, which both kinds of estimate share.

Spectra have the shape (lines, observations, channels). An observation is a segment of a record, or
the mean period of an experiment.
"""

from typing import NamedTuple

import numpy as np

from sysid._core.typing import Array, Complex, Mask

# Inputs count as dependent if some mix of them has less than this share of their power.
_DEPENDENT = 1e-6
# Keeps the equations solvable, and changes their solution by no more than rounding does.
_RIDGE = 1e-14


class Estimate(NamedTuple):
    """The fields of a `FrequencyResponse`, with frequencies in cycles per sample."""

    frequencies: Array
    response: Complex
    coherence: Array
    std: Array
    distortion: Array | None = None


def power(spectra: Complex) -> Array:
    return spectra.real**2 + spectra.imag**2


def adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


def are_independent(inputs: Complex) -> Mask:
    """Tell at which lines the inputs can be told apart. An input that is zero there is ignored."""
    gram = _gram(inputs)
    sizes = np.sqrt(np.einsum("kii->ki", gram).real)
    least: Array = np.linalg.eigvalsh(gram / sizes[:, None] / sizes[:, :, None])[:, 0]
    return least > _DEPENDENT


def pseudo_inverse(inputs: Complex) -> Complex:
    """Return the weights (lines, inputs, observations) that turn outputs into the response."""
    return np.asarray(np.linalg.solve(_gram(inputs), adjoint(inputs)), dtype=complex)


def _gram(inputs: Complex) -> Complex:
    """An input that is zero gets a 1 on the diagonal, and so a response of zero."""
    gram = adjoint(inputs) @ inputs
    diagonal = np.einsum("kii->ki", gram)  # a view
    diagonal += np.where(diagonal == 0, 1.0, _RIDGE * diagonal)
    return gram


def quotient(above: Array, below: Array, otherwise: float = 0.0) -> Array:
    """Divide where the denominator is positive."""
    shape = np.broadcast_shapes(above.shape, below.shape)
    ratios: Array = np.divide(above, below, out=np.full(shape, otherwise), where=below > 0)
    return ratios
