"""Association tests for rows that are not independent."""

import numpy as np
import pandas as pd

from bayespp.trees.packs import Pack
from bayespp.trees.variables import Variables


def design_effects(
    scores: np.ndarray,
    pack: Pack,
    variables: Variables,
    candidates: np.ndarray,
    units: np.ndarray,
) -> np.ndarray:
    """By how much each χ² statistic is too large (Rao and Scott 1981): (nodes, candidates).

    A statistic adds up one term a row. The effect is the variance of that sum with each unit's
    terms added first, over its variance with independent rows; and never less than 1.
    """
    is_real = pack.weights > 0
    by_row = scores[: len(is_real)].mT[is_real]  # (rows, columns)
    rows = pack.rows[is_real]
    node = np.repeat(np.arange(len(pack)), pack.lengths)
    nodes = len(candidates)
    cluster = pd.factorize(node * len(units) + units[rows])[0]
    effects = np.ones(candidates.shape)
    for slot, chosen in enumerate(candidates.T):
        variable = chosen[node]
        z = variables.at(rows, variable)
        known = ~np.isnan(z)
        z = np.where(known, z, 0.0)
        mean = np.bincount(node, z, nodes) / np.maximum(np.bincount(node, known, nodes), 1)
        is_category = variables.level_counts[variable] > 0
        terms = by_row * (np.where(is_category, 1.0, z - mean[node]) * known)[:, None]
        level = np.where(is_category, z, 0).astype(np.int64)
        cell = pd.factorize(level * len(rows) + cluster)[0]  # each level has sums of its own
        node_of_cell = np.zeros(cell.max() + 1, dtype=int)
        node_of_cell[cell] = node
        squares = sum(np.square(np.bincount(cell, column)) for column in terms.T)
        together = np.bincount(node_of_cell, squares, nodes)
        apart = np.bincount(node, np.square(terms).sum(axis=1), nodes)
        effects[:, slot] = np.maximum(together / np.where(apart > 0, apart, np.inf), 1)
    return effects
