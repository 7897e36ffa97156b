"""Compiled loops of the Kalman filter, for a stationary state whose first entry is observed.

`moves[which[i]]` carries the state from row i - 1 to row i.
"""

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.compiled import compiled


@compiled
def gains(moves: Array, which: Index, P: Array, noise: float, K: Array, variances: Array) -> None:
    """Each row's gain, and the variance of its prediction. P is the stationary covariance."""
    r = len(P)
    learned, moved = np.zeros((r, r)), np.zeros((r, r))  # what earlier rows have taken from P
    for i in range(len(which)):
        T = moves[which[i]]
        for a in range(r):
            for b in range(r):
                moved[a, b] = 0.0
                for c in range(r):
                    moved[a, b] += T[a, c] * learned[c, b]
        for a in range(r):
            for b in range(r):
                learned[a, b] = 0.0
                for c in range(r):
                    learned[a, b] += moved[a, c] * T[b, c]
        variances[i] = P[0, 0] - learned[0, 0] + noise
        for a in range(r):
            K[i, a] = (P[a, 0] - learned[a, 0]) / variances[i]
        for a in range(r):
            for b in range(r):
                learned[a, b] += K[i, a] * K[i, b] * variances[i]


@compiled
def filter_columns(moves: Array, which: Index, K: Array, M: Array) -> None:
    """Overwrite each column of M by the errors of its predictions."""
    r, width = K.shape[1], M.shape[1]
    state, ahead = np.zeros((r, width)), np.zeros((r, width))
    for i in range(len(which)):
        T = moves[which[i]]
        for a in range(r):
            for j in range(width):
                ahead[a, j] = 0.0
            for c in range(r):
                for j in range(width):
                    ahead[a, j] += T[a, c] * state[c, j]
        for j in range(width):
            M[i, j] -= ahead[0, j]
        for a in range(r):
            for j in range(width):
                state[a, j] = ahead[a, j] + K[i, a] * M[i, j]
