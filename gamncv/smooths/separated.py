"""t2(): tensor products whose penalties do not overlap (Wood, Scheipl and Faraway 2013)."""

from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FormulaError
from gamncv.memory import require_room
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty
from gamncv.smooths.constraints import orthogonal_complement
from gamncv.smooths.spectrum import spectrum
from gamncv.smooths.tensor import Products, learn_margin
from gamncv.table import Block, Table


@dataclass(frozen=True)
class Separated:
    """Each margin is split into a penalized part "r", whose penalty is the identity, and the rest,
    "n". Every product of parts that includes an "r" is a block with a ridge penalty of its own.
    """

    term: str
    margins: tuple[Basis, ...]
    full: bool
    """Whether each unpenalized function is a part by itself."""
    orders: tuple[int, ...]
    """If any are given, only blocks with so many penalized parts are kept."""

    def learn(self, table: Table, knots: Knots) -> Expansion:
        margins = [learn_margin(basis, table, knots) for basis in self.margins]
        require_room(self.term, prod(margin.size for margin in margins))
        parts = [self._parts(margin, table) for margin in margins]
        blocks = {
            "".join(names): reduce(np.kron, map(dict.__getitem__, parts, names))
            for names in (backwards[::-1] for backwards in product(*parts[::-1]))
            if not self.orders or names.count("r") in self.orders
        }
        if not blocks:
            raise FormulaError(f"In {self.term}, ord leaves no columns. Remove it.")
        order = sorted(blocks, key=lambda name: "r" not in name)
        owner = np.repeat(order, [blocks[name].shape[1] for name in order])
        penalties = tuple(
            Penalty(name, np.diag(1.0 * (owner == name)), blocks[name].shape[1])
            for name in order
            if "r" in name
        )
        functions = Products(tuple(margin.functions for margin in margins))
        functions = functions @ np.hstack([blocks[name] for name in order])
        null_dim = len(owner) - sum(penalty.rank for penalty in penalties)
        Z = _centring(table.mean(functions), null_dim) if null_dim else None
        return Expansion(functions, penalties, len(owner), null_dim, False, Z)

    def _parts(self, margin: Expansion, table: Table) -> dict[str, Array]:
        """The coefficients of each part's functions, whose mean square is one."""

        def moments(block: Block) -> Array:
            X = margin.functions(block)
            return np.vstack([X.T @ X, X.sum(axis=0)])

        sums = sum(table.map(moments)) / table.n
        squares, means = sums[:-1], sums[-1]  # type: ignore[index]

        def scaled(M: Array) -> Array:
            return M / np.sqrt(np.trace(M.T @ squares @ M) / M.shape[1])

        values, vectors, N = spectrum(margin.penalties[0])
        parts = {"r": scaled(vectors / np.sqrt(values))}
        if N.size:
            N = N / np.sqrt(np.diag(N.T @ squares @ N))
            N = scaled(N @ np.linalg.eigh(N.T @ (squares - np.outer(means, means)) @ N)[1])
            alone = {str(j + 1): N[:, [j]] for j in range(N.shape[1])}
            parts |= alone if self.full else {"n": N}
        return parts


def _centring(means: Array, null_dim: int) -> Array:
    """Z such that X Z sums to zero. Only the last, unpenalized coefficients pay for it, which
    keeps the penalties diagonal."""
    rank, c = len(means) - null_dim, means[-null_dim:]
    Z = np.eye(len(means), len(means) - 1)
    Z[rank:, rank:] = orthogonal_complement(c)
    Z[rank:, :rank] = -np.outer(c, means[:rank]) / (c @ c)
    return Z
