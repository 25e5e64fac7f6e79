"""The standard normal quantile function, from a table of polynomials. It is within 1e-10 of SciPy's, and faster."""

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.special.cython_special import ndtri

CELLS, DEGREE = 512, 5
"""The unit interval has this many equal cells, each with a polynomial of this degree."""
TAIL = 8
"""In this many cells at each end, where the function is steep, SciPy's is used."""


def _fitted() -> NDArray[np.float64]:
    """A row for each cell, from the constant up. Interpolation at Chebyshev's nodes is nearly the best fit."""
    nodes = 0.5 + np.polynomial.chebyshev.chebpts1(DEGREE + 1) / 2
    values = special.ndtri((np.arange(CELLS) + nodes[:, None]) / CELLS)
    coefficients = np.linalg.solve(np.vander(nodes, increasing=True), values)
    return np.ascontiguousarray(coefficients.T)


TABLE = _fitted()
_ROWS = TABLE.tolist()


def normal_at(u: float) -> float:
    cell = int(u * CELLS)
    if not TAIL <= cell < CELLS - TAIL:
        return ndtri(u)
    x = u * CELLS - cell
    a, b, c, d, e, f = _ROWS[cell]
    return a + x * (b + x * (c + x * (d + x * (e + x * f))))


def normals_at(u: NDArray[np.float64]) -> NDArray[np.float64]:
    """``normal_at`` for each entry, to the same bits."""
    cells = (u * CELLS).astype(np.intp)
    x = u * CELLS - cells
    a, b, c, d, e, f = np.moveaxis(TABLE[cells], -1, 0)
    central = a + x * (b + x * (c + x * (d + x * (e + x * f))))
    return np.where((cells >= TAIL) & (cells < CELLS - TAIL), central, special.ndtri(u))
