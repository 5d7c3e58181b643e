"""A user's field as a function at points, so that it can be compared with a finer grid's."""

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Sparse
from ssncompare.space.sample import Sample
from ssncompare.space.scattered_pictures import entries_by_point


def placed_sample(
    values: Array, weights: Array | Sparse, points: Array | None, times: Array | None
) -> Sample:
    """`points` has a row for each entry at one time. The sample has a row for each point and time.

    It has no points unless each has equally many components, with the same weights for each.
    """
    if points is None or (table := entries_by_point(points)).min() < 0:
        return Sample(values, weights)
    table = table[np.argsort(table[:, 0])]
    places = points[table[:, 0]]
    if times is not None:
        table = np.vstack([table + step * len(points) for step in range(len(times))])
        places = np.c_[np.repeat(times, len(places)), np.tile(places, (len(times), 1))]
    if table.shape[1] == 1:
        return Sample(values, weights, places)
    matrix = sparse.csr_array(weights if sparse.issparse(weights) else sparse.diags_array(weights))
    order, first = table.T.ravel(), matrix[table[:, 0]][:, table[:, 0]]
    difference = matrix[order][:, order] - sparse.block_diag([first] * table.shape[1])
    if abs(difference).max() > 1e-12 * matrix.diagonal().min():
        return Sample(values, weights)
    return Sample(values[table], first if sparse.issparse(weights) else first.diagonal(), places)
