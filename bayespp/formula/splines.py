"""Penalised cubic B-splines, rewritten so that the penalty is a plain sum of squares."""

from functools import cache

import numpy as np


def b_splines(position: np.ndarray, size: int, cyclic: bool) -> np.ndarray:
    """`size` cubic B-splines on even knots over [0, 1]; wrapped, or straight beyond the ends."""
    known = ~np.isnan(position)
    position = np.where(known, position, 0.0)
    pieces = size if cyclic else size - 3
    inside = position % 1 if cyclic else np.clip(position, 0, 1)
    piece = np.minimum((inside * pieces).astype(int), pieces - 1)
    t = inside * pieces - piece
    square = t * t
    cube = square * t  # NumPy's general power is many times slower
    first = (1 - t) * (1 - t) ** 2
    values = np.array([first, 3 * cube - 6 * square + 4, -3 * cube + 3 * square + 3 * t + 1, cube])
    if not cyclic and (position != inside).any():
        slopes = np.array([-3 * (1 - t) ** 2, 9 * t**2 - 12 * t, -9 * t**2 + 6 * t + 3, 3 * t**2])
        values += slopes * (position - inside) * pieces
    basis = np.zeros((len(position), size))
    basis[np.arange(len(position)), (piece + np.arange(4)[:, None]) % size] = values / 6
    basis[~known] = np.nan
    return basis


@cache
def _wiggles(size: int, cyclic: bool, order: int = 2) -> np.ndarray:
    """Coefficient vectors whose differences of that order are orthonormal, smoothest first."""
    eye = np.eye(size)
    differences = np.diff(np.vstack([eye, eye[:order]]) if cyclic else eye, order, axis=0)
    roughness, directions = np.linalg.eigh(differences.T @ differences)
    unpenalised = 1 if cyclic else order
    return directions[:, unpenalised:] / np.sqrt(roughness[unpenalised:])


def _unit_size(basis: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Scale so that standard normal coefficients give a function with mean square 1."""
    size = np.sqrt(np.square(basis @ transform).sum(axis=1).mean())
    return transform / size if size > 1e-8 else 0 * transform


def cyclic_transform(size: int) -> np.ndarray:
    """From penalised coefficients to B-spline ones. The function averages 0 over the period."""
    grid = b_splines(np.linspace(0, 1, 10 * size, endpoint=False), size, cyclic=True)
    return _unit_size(grid, _wiggles(size, cyclic=True))


def spline_transform(position: np.ndarray, size: int) -> np.ndarray:
    """As above, for a centred straight line (the first column) and bends orthogonal to it."""
    basis = b_splines(position, size, cyclic=False)
    line = np.arange(size) - (basis @ np.arange(size)).mean()
    straight = np.column_stack([np.ones(size), line])
    wiggles = _wiggles(size, cyclic=False)
    wiggles = wiggles - straight @ np.linalg.lstsq(basis @ straight, basis @ wiggles)[0]
    return np.hstack([_unit_size(basis, line[:, None]), _unit_size(basis, wiggles)])


def margin_transform(position: np.ndarray, size: int, cyclic: bool) -> np.ndarray:
    """For one side of a surface: centred, with a penalty on slopes and not on bends.

    The surface then levels off in corners without data, where bends would multiply and run away.
    """
    basis = b_splines(position, size, cyclic)
    wiggles = _wiggles(size, cyclic, order=1)
    return _unit_size(basis, wiggles - (basis @ wiggles).mean(axis=0))  # B-splines add up to 1
