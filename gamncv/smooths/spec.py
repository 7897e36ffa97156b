"""A smooth term as the user wrote it, and the basis that it asks for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from gamncv.errors import FormulaError
from gamncv.smooths.basis import Basis
from gamncv.smooths.options import Options
from gamncv.smooths.registry import find_basis
from gamncv.smooths.tensor import Tensor


@dataclass(frozen=True)
class Spec:
    """A call such as `s(x, k=20, by=g)`, checked as far as it can be without data."""

    kind: str
    variables: tuple[str, ...]
    """Keys into a block of data, which are also the names in labels."""
    by: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    """Every other keyword, as a literal."""
    predictor: int = 0
    """Which linear predictor the term belongs to."""

    def __post_init__(self) -> None:
        if self.kind not in CONSTRUCTORS:
            raise FormulaError(
                f"{self.kind}() is not available in gamncv, which has s() and te(). The nearest to "
                f"{self.label} is te({', '.join(self.variables)}), which includes the main effects."
            )
        if not self.variables:
            raise FormulaError(f"{self.label} needs a variable, as in {self.kind}(x).")
        if len(set(self.variables)) < len(self.variables):
            raise FormulaError(f"{self.label} repeats a variable. Name each one once.")
        self.basis()

    @property
    def label(self) -> str:
        """As in mgcv, without `by`: "s(x,z)", or "s.1(x,z)" in the second linear predictor."""
        suffix = f".{self.predictor}" if self.predictor else ""
        return f"{self.kind}{suffix}({','.join(self.variables)})"

    def basis(self) -> Basis:
        return CONSTRUCTORS[self.kind](self.variables, Options(self.label, self.options))


def _s(variables: tuple[str, ...], options: Options) -> Basis:
    options.allow(["k", "bs", "m"])
    (bs,) = options.strings("bs", 1)
    # The basis first: if we lack it, that matters more than the form that its m takes.
    basis = find_basis(options.term, "tp" if bs is None else bs)
    (k,) = options.integers("k", 1, unset=-1)
    (m,) = options.integers("m", 1, unset=0)
    return basis(options.term, variables, k, m)


def _te(variables: tuple[str, ...], options: Options) -> Basis:
    options.allow(["k", "bs", "m", "d", "np"])
    d = options.partition("d", len(variables))
    bases = [
        find_basis(options.term, ("cr" if d_j == 1 else "tp") if bs is None else bs)
        for d_j, bs in zip(d, options.strings("bs", len(d)), strict=True)
    ]
    k = options.integers("k", len(d), unset=-1)
    m = options.integers("m", len(d), unset=0)
    names = iter(variables)
    margins = tuple(
        basis(options.term, tuple(islice(names, d_j)), 5**d_j if k_j is None else k_j, m_j)
        for basis, d_j, k_j, m_j in zip(bases, d, k, m, strict=True)
    )
    return Tensor(options.term, margins, by_values=options.flag("np", default=True))


CONSTRUCTORS: dict[str, Callable[[tuple[str, ...], Options], Basis]] = {"s": _s, "te": _te}
