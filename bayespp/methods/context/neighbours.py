"""Find the stations near a place, and average a quantity over them.

Places are points on the unit sphere, in arrays of the shape (places, 3). A place whose coordinates
are unknown is NaN, and has no neighbours. The neighbours of a place are all stations within a fixed
radius. Unlike a fixed number of nearest stations, that set does not change when a distant station
is added to the table, so a forecast cannot depend on which stations appear in later runs of the
weather model. The table has one *row* per forecast, and a row's place is the one that it forecasts.
"""

from collections.abc import Callable

import numpy as np

from bayespp.arrays import concatenate_ranges

# The radius is chosen so that a typical training station has this many neighbours.
_TYPICAL_NEIGHBOURS = 10
_ROWS_PER_BATCH = 2**16  # Rows are paired with their neighbours in batches, to limit the memory.


def choose_radius(stations: np.ndarray) -> float:
    """Return the radius of a neighbourhood, or 0 if there are too few stations to have several."""
    from scipy.spatial import KDTree

    points = np.unique(stations[~np.isnan(stations).any(axis=1)], axis=0)
    if len(points) <= _TYPICAL_NEIGHBOURS + 1:
        return 0.0
    distances, _ = KDTree(points).query(points, k=[_TYPICAL_NEIGHBOURS + 1])
    return float(np.median(distances))


def sum_over_neighbours(
    positions: np.ndarray,
    stations: np.ndarray,
    radius: float,
    look_up: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Add up a quantity over the stations near each row, with weights that fall with distance.

    The weight of a station at the distance d is 1 − d / `radius`.

    Args:
        positions: the place of each row.
        stations: the places of the stations.
        radius: the largest distance of a neighbour.
        look_up: a function of two arrays of equal length, which hold indices of rows and of
            stations. It returns the quantity for each such pair, or NaN if there is none.

    Returns:
        The weighted sum and the sum of the weights, each of shape (rows,).
    """
    from scipy.spatial import KDTree

    sums, weight_sums = np.zeros((2, len(positions)))
    located_stations = np.flatnonzero(~np.isnan(stations).any(axis=1))
    located_rows = np.flatnonzero(~np.isnan(positions).any(axis=1))
    if not (len(located_stations) and len(located_rows)):
        return sums, weight_sums
    places, place_of_row = np.unique(positions[located_rows], axis=0, return_inverse=True)
    # Each record of `pairs` has a place `i`, a station `j` and their distance `v`.
    pairs = KDTree(places).sparse_distance_matrix(
        KDTree(stations[located_stations]), radius, output_type="ndarray"
    )
    pairs = pairs[np.lexsort([pairs["v"], pairs["i"]])]
    counts = np.bincount(pairs["i"], minlength=len(places))
    starts = np.cumsum(counts) - counts
    for start in range(0, len(located_rows), _ROWS_PER_BATCH):
        batch = slice(start, start + _ROWS_PER_BATCH)
        batch_places = place_of_row.ravel()[batch]
        selected = pairs[concatenate_ranges(starts[batch_places], counts[batch_places])]
        rows = np.repeat(located_rows[batch], counts[batch_places])
        values = look_up(rows, located_stations[selected["j"]])
        weights = np.where(np.isnan(values), 0, 1 - selected["v"] / radius)
        sums += np.bincount(rows, weights * np.nan_to_num(values), len(positions))
        weight_sums += np.bincount(rows, weights, len(positions))
    return sums, weight_sums
