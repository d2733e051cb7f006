"""A matrix in parts times itself, at a cost that is linear in its rows and in its levels."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayespp.formula.matrix import Matrix, Part
from bayespp.inference.penalized.arrow import NO_LEVELS, Arrow, Places


def places_in(matrix: Matrix, width: int) -> Places:
    """The factor with the most levels makes the arrow's blocks. Any others join its border."""
    indexed = [part for parts in matrix.parts for part in parts if part.basis is None]
    if not indexed:
        return Places.around(NO_LEVELS, width)
    widest = max(indexed, key=lambda part: part.keys)
    alike = [part.places for part in indexed if np.array_equal(part.key, widest.key)]  # type: ignore[arg-type]
    return Places.around(np.column_stack(alike), width)


class _Term(NamedTuple):
    predictor: int
    part: Part
    effect: int | None  # among the levels' effects; None in the border

    @property
    def rank(self) -> tuple[bool, bool, bool, int]:
        """Of two terms, the higher is summed by its key first, which leaves less to multiply."""
        part = self.part
        return self.effect is not None, part.basis is None, part.key is not None, len(part.places)


class _Pair:
    """Two terms, and the distinct combinations of their keys."""

    def __init__(self, one: _Term, other: _Term, places: Places) -> None:
        self.first, self.second = sorted([one, other], key=lambda term: term.rank, reverse=True)
        self.is_square = one is other
        first = self.first.part
        second = self.second.part
        self.first_at = places.in_border(first.places)[:, None]
        self.second_at = places.in_border(second.places)
        self.combination: np.ndarray | None = None  # (rows,); None if each row is its own
        self.first_key = first.key  # (combinations,)
        self.second_key = second.key
        if first.key is not None and second.key is not None and self.second.effect is None:
            self.combination, codes = pd.factorize(first.key * second.keys + second.key, sort=True)
            self.first_key, self.second_key = np.divmod(codes, second.keys)
            self._bounds = np.searchsorted(self.first_key, np.arange(first.keys + 1))

    def _multiplied(self, by_row: np.ndarray) -> np.ndarray:
        for multiplier in self.first.part.multiplier, self.second.part.multiplier:
            by_row = by_row if multiplier is None else by_row * multiplier
        return by_row

    def add_product(self, weights: np.ndarray, arrow: Arrow) -> None:
        """Add Xᵀ diag(weights) Z to the arrow, and its transpose."""
        weights = self._multiplied(weights)
        first = self.first.effect
        second = self.second.effect
        if second is not None:
            sums = np.bincount(self.first_key, weights, len(arrow.blocks))  # type: ignore[arg-type]
            arrow.blocks[:, first, second] = arrow.blocks[:, second, first] = sums
        elif first is not None:
            arrow.cross[:, first, self.second_at] = self._product(weights)
        else:
            product = self._product(weights)
            arrow.border[self.first_at, self.second_at] = product
            arrow.border[self.second_at, self.first_at] = product

    def _product(self, weights: np.ndarray) -> np.ndarray:
        first = self.first.part
        second = self.second.part
        if first.key is None:
            return (first.basis.T * weights) @ second.basis  # type: ignore[union-attr]
        if self.combination is None:
            sums = csr_array(
                (weights, first.key, np.arange(len(weights) + 1)), (len(weights), first.keys)
            ).T
        else:
            totals = np.bincount(self.combination, weights)
            sums = csr_array((totals, self.second_key, self._bounds), (first.keys, second.keys))
        by_key = sums.toarray() if second.basis is None else sums @ second.basis
        return by_key if first.basis is None else first.basis.T @ by_key

    def covariance(self, entries: Arrow) -> np.ndarray:
        """Of the two terms' shares of the predictor, in each row."""
        first = self.first.effect
        second = self.second.effect
        if second is not None:
            return self._multiplied(entries.blocks[:, first, second][self.first_key])
        if first is not None:
            left = entries.cross[:, first, self.second_at]
        else:
            left = entries.border[self.first_at, self.second_at]
        left = left if self.first.part.basis is None else self.first.part.basis @ left
        if (right := self.second.part.basis) is None:
            values = left[self.first_key, self.second_key]
        else:
            values = np.einsum("ij,ij->i", _at(left, self.first_key), _at(right, self.second_key))
        return self._multiplied(_at(values, self.combination))


def _at(values: np.ndarray, key: np.ndarray | None) -> np.ndarray:
    return values if key is None else values.take(key, axis=0)


class Products:
    def __init__(self, matrix: Matrix, places: Places) -> None:
        self.matrix = matrix
        self.places = places
        terms = [
            _Term(predictor, part, places.effect_of(part.places))
            for predictor, parts in enumerate(matrix.parts)
            for part in parts
            if len(part.places)
        ]
        self._pairs = [_Pair(*both, places) for both in combinations_with_replacement(terms, 2)]

    def gradient(self, slopes: np.ndarray) -> np.ndarray:
        """From each row's slopes (predictors, rows) to the coefficients'."""
        gradient = np.zeros(self.places.width)
        for parts, own in zip(self.matrix.parts, slopes, strict=True):
            for part in parts:
                gradient[part.places] = part.collect(own)
        return gradient

    def hessian(self, curvatures: np.ndarray) -> Arrow:
        """From each row's curvatures (predictors, predictors, rows) to the coefficients'."""
        arrow = Arrow.zeros(self.places)
        for pair in self._pairs:
            pair.add_product(curvatures[pair.first.predictor, pair.second.predictor], arrow)
        return arrow

    def variance(self, predictor: int, entries: Arrow) -> np.ndarray:
        """Of a predictor in each row, from the entries of the coefficients' covariance."""
        variance = np.zeros(self.matrix.rows)
        for pair in self._pairs:
            if pair.first.predictor == pair.second.predictor == predictor:
                variance += (1 if pair.is_square else 2) * pair.covariance(entries)
        return np.maximum(variance, 0)
