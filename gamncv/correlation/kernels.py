"""Compiled loops: the Kalman filter and smoother, and the regressions of Vecchia's approximation.

The filter is for a stationary state whose first entry is observed. `moves[which[i]]` carries the
state from row i - 1 to row i. It takes complex numbers too, which gives its derivatives.
"""

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.compiled import compiled


@compiled
def predict_states(
    moves: Array, which: Index, P: Array, noise: float, observed: Mask, covariances: Array
) -> None:
    """The covariance of the state with its first entry, given the earlier rows that are observed.

    P is the stationary covariance.
    """
    r = len(P)
    learned, moved = np.zeros_like(P), np.zeros_like(P)  # what earlier rows have taken from P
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
            covariances[i, a] = P[a, 0] - learned[a, 0]
        variance = covariances[i, 0] + noise
        if observed[i] and variance != 0:
            for a in range(r):
                for b in range(r):
                    learned[a, b] += covariances[i, a] * covariances[i, b] / variance


@compiled
def filter_columns(moves: Array, which: Index, K: Array, M: Array) -> None:
    """Overwrite each column of M by the errors of its predictions, given the gains K."""
    r, width = K.shape[1], M.shape[1]
    state, ahead = np.zeros((r, width), M.dtype), np.zeros((r, width), M.dtype)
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


@compiled
def smooth_columns(
    moves: Array, which: Index, covariances: Array, precisions: Array, errors: Array
) -> None:
    """Overwrite the errors of prediction by what this row and later ones add to each prediction.

    This is de Jong's (1989) backward recursion. `precisions` are zero at unobserved rows.
    """
    r, width = covariances.shape[1], errors.shape[1]
    score, back = np.zeros((r, width)), np.zeros((r, width))
    for i in range(len(which) - 1, -1, -1):
        p, T = covariances[i], moves[which[i]]
        for j in range(width):
            seen = 0.0
            for a in range(r):
                seen += p[a] * score[a, j]
            added = (errors[i, j] - seen) * precisions[i]
            score[0, j] += added
            errors[i, j] = seen + p[0] * added
        for a in range(r):
            for j in range(width):
                back[a, j] = 0.0
                for c in range(r):
                    back[a, j] += T[c, a] * score[c, j]
        score, back = back, score


@compiled
def smooth_variances(
    moves: Array, which: Index, covariances: Array, precisions: Array, variances: Array
) -> None:
    """Of the state's first entry, given all the observed rows, by the same recursion."""
    r = covariances.shape[1]
    N, moved, Np = np.zeros((r, r)), np.zeros((r, r)), np.zeros(r)
    for i in range(len(which) - 1, -1, -1):
        p, T, f, later = covariances[i], moves[which[i]], precisions[i], 0.0
        for a in range(r):
            Np[a] = 0.0
            for b in range(r):
                Np[a] += N[a, b] * p[b]
            later += p[a] * Np[a]
        variances[i] = (1 - f * p[0]) * (p[0] - (1 - f * p[0]) * later)
        for a in range(r):
            N[a, 0] -= f * Np[a]
            N[0, a] -= f * Np[a]
        N[0, 0] += f + f * f * later
        for a in range(r):
            for b in range(r):
                moved[a, b] = 0.0
                for c in range(r):
                    moved[a, b] += T[c, a] * N[c, b]
        for a in range(r):
            for b in range(r):
                N[a, b] = 0.0
                for c in range(r):
                    N[a, b] += moved[a, c] * T[c, b]


@compiled
def regress(C: Array, present: Mask, weights: Array) -> None:
    """The weights that turn each set of rows into the standardized error of predicting its last.

    C[0] holds each set's correlations below the diagonal, and any further C[k] their derivatives.
    For those, weights[k] is the derivative -C^-1 dC a + (a' dC a) a / 2 of the weights a. A set
    whose matrix is not positive definite gets NaN.
    """
    width = present.shape[1]
    L, inverse, v = np.zeros((width, width)), np.zeros(width), np.zeros(width)
    for row in range(len(present)):
        on, a, pair = present[row], weights[0, row], 0
        for i in range(width):
            left = 1.0
            for j in range(i):
                total = C[0, row, pair + j] if on[i] and on[j] else 0.0
                for c in range(j):
                    total -= L[i, c] * L[j, c]
                L[i, j] = total * inverse[j]
                left -= L[i, j] * L[i, j]
            inverse[i], pair = 1 / np.sqrt(left), pair + i
        for k in range(len(C)):
            v[:] = 0.0
            form = 0.0
            if k == 0:
                v[width - 1] = 1.0
            else:
                pair = 0
                for i in range(width):
                    for j in range(i):
                        v[i] += C[k, row, pair + j] * a[j]
                        v[j] += C[k, row, pair + j] * a[i]
                    pair += i
                for i in range(width):
                    form += a[i] * v[i]
                    total = v[i] if on[i] else 0.0
                    for c in range(i):
                        total -= L[i, c] * v[c]
                    v[i] = total * inverse[i]
            for i in range(width - 1, -1, -1):
                v[i] *= inverse[i]
                for c in range(i):
                    v[c] -= L[i, c] * v[i]
            for i in range(width):
                weights[k, row, i] = v[i] if k == 0 else form * a[i] / 2 - v[i]


@compiled
def substitute(order: Index, rows: Index, weights: Array, transposed: bool, M: Array) -> None:
    """Overwrite M by T^-1 M or T^-T M. Row i of T has `weights` at `rows`, the last being i."""
    last = rows.shape[1] - 1
    for step in range(len(order)):
        i = order[len(order) - 1 - step] if transposed else order[step]
        if not transposed:
            for k in range(last):
                for j in range(M.shape[1]):
                    M[i, j] -= weights[i, k] * M[rows[i, k], j]
        for j in range(M.shape[1]):
            M[i, j] /= weights[i, last]
        if transposed:
            for k in range(last):
                for j in range(M.shape[1]):
                    M[rows[i, k], j] -= weights[i, k] * M[i, j]
