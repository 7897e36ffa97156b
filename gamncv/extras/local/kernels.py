"""A compiled loop, apart from its caller so that Numba is loaded only if it is used."""

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.compiled import compiled


@compiled
def dropped_sums(
    K: Array,
    left: Index,
    share: Array,
    summands: Array,
    drop_ptr: Index,
    drop_rows: Index,
    predict_ptr: Index,
    predict_rows: Index,
) -> Array:
    """One row for each of `predict_rows`. Dropped rows are binned first, so a large fold costs
    no more for each row than there are nodes."""
    out = np.zeros((len(predict_rows), 5))
    binned, seen = np.zeros((len(K), 5)), np.zeros(len(K), np.int64)
    touched = np.zeros(len(K), np.int64)
    for fold in range(len(drop_ptr) - 1):
        count = 0
        for j in drop_rows[drop_ptr[fold] : drop_ptr[fold + 1]]:
            for side in range(2):
                node, part = left[j] + side, share[j] if side else 1 - share[j]
                for k in range(5):
                    binned[node, k] *= seen[node] > fold
                    binned[node, k] += part * summands[j, k]
                if seen[node] <= fold:
                    seen[node], touched[count] = fold + 1, node
                    count += 1
        for entry in range(predict_ptr[fold], predict_ptr[fold + 1]):
            i = predict_rows[entry]
            for node in touched[:count]:
                weight = (1 - share[i]) * K[left[i], node] + share[i] * K[left[i] + 1, node]
                for k in range(5):
                    out[entry, k] += weight * binned[node, k]
    return out
