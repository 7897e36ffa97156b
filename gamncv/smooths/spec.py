"""A smooth term as the user wrote it, and the basis that it asks for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

from gamncv.errors import FormulaError
from gamncv.smooths.basis import Basis, Recipe, find_basis
from gamncv.smooths.checks import Options
from gamncv.smooths.grouped import Grouped
from gamncv.smooths.isotropic import stretched
from gamncv.smooths.shape import Shape
from gamncv.smooths.tensor import SeparableTensor, Tensor

COMMON = ["k", "bs", "m", "xt", "fx", "sp", "id", "pc"]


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
        if not self.variables:
            raise FormulaError(f"{self.label} needs a variable, as in {self.kind}(x).")
        if len(set(self.variables)) < len(self.variables):
            raise FormulaError(f"{self.label} repeats a variable. Name each one once.")
        _ = self.basis(), self.fixed, self.sp, self.id, self.point

    @property
    def label(self) -> str:
        """As in mgcv, without `by`: "s(x,z)", or "s.1(x,z)" in the second linear predictor."""
        suffix = f".{self.predictor}" if self.predictor else ""
        return f"{self.kind}{suffix}({','.join(self.variables)})"

    def basis(self) -> Recipe:
        return self._basis

    @cached_property
    def _basis(self) -> Recipe:
        return CONSTRUCTORS[self.kind](self, self._options)

    def needing_a_factor(self) -> list[tuple[str, ...]]:
        """The variables of each of its bases that is for groups."""
        basis = self.basis()
        margins = getattr(basis, "margins", (basis,))
        return [margin.variables for margin in margins if isinstance(margin, Grouped)]

    @property
    def _options(self) -> Options:
        return Options(self.label, self.options)

    @property
    def fixed(self) -> bool:
        """Whether `fx` removes every penalty. A tensor product sees to its own margins."""
        return self.kind in ("s", "t2") and self._options.flags("fx", 1, default=False)[0]

    @property
    def sp(self) -> tuple[float, ...]:
        """Negative where it is to be estimated."""
        return tuple(-1.0 if sp is None else float(sp) for sp in self._options.numbers("sp"))

    @property
    def id(self) -> str | None:
        (value,) = self._options.each("id", 1)
        if not isinstance(value, str | int | float | None):
            raise self._options.invalid("id", "a number, or a name in quotes")
        return None if value is None else str(value)

    @property
    def shape(self) -> Shape | None:
        return Shape.read(self.label, self.options.get("shape"))

    @property
    def point(self) -> dict[str, float] | None:
        """Where `pc` makes the term zero."""
        given = self.options.get("pc")
        if isinstance(given, Mapping) and set(given) == set(self.variables):
            given = [given[name] for name in self.variables]
        values = Options(self.label, {"pc": given}).numbers("pc")
        if values and (len(values) != len(self.variables) or None in values):
            raise self._options.invalid("pc", "a point, with one number for each variable")
        return dict(zip(self.variables, map(float, values), strict=True)) if values else None


def _s(spec: Spec, options: Options) -> Recipe:
    options.allow([*COMMON, "anisotropic", "shape"])
    (bs,) = options.strings("bs", 1)
    if spec.shape is not None:
        bs = spec.shape.basis_name(spec.label, len(spec.variables), bs, bool(options.numbers("m")))
    basis = find_basis(spec.label, "tp" if bs is None else bs)
    (xt,), sizes = options.extras([basis.extras]), options.values.get("k")
    if "k" in basis.extras and isinstance(sizes, tuple):  # a soap film has one for each loop
        k, xt = None, xt | {"k": sizes}
    else:
        (k,) = options.integers("k", 1, unset=-1)
    recipe = basis(spec.label, spec.variables, k, options.numbers("m"), xt, spec.id is not None)
    return stretched(recipe, options)


def _te(spec: Spec, options: Options) -> Recipe:
    options.allow([*COMMON, "d", "np"] + ["mc"] * (spec.kind == "ti"))
    margins = _margins(spec, options)
    centred = options.flags("mc", len(margins), default=True)
    return Tensor(
        term=spec.label,
        margins=margins,
        by_values=options.flags("np", 1, default=True)[0],
        fixed=tuple(options.flags("fx", len(margins), default=False)),
        centred=tuple(centred) if spec.kind == "ti" else None,
        point=spec.point,
    )


def _t2(spec: Spec, options: Options) -> Recipe:
    options.allow([*COMMON, "d", "full", "ord"])
    margins, orders = _margins(spec, options), options.numbers("ord")
    if not set(orders) <= set(range(len(margins) + 1)):
        raise options.invalid("ord", f"whole numbers from 0 to {len(margins)}")
    return SeparableTensor(spec.label, margins, options.flags("full", 1, default=False)[0], orders)


def _margins(spec: Spec, options: Options) -> tuple[Basis, ...]:
    d = options.partition("d", len(spec.variables))
    bases = [
        find_basis(spec.label, ("cr" if d_j == 1 else "tp") if bs is None else bs)
        for d_j, bs in zip(d, options.strings("bs", len(d)), strict=True)
    ]
    k, m = options.integers("k", len(d), unset=-1), options.numbers_for_each("m", len(d))
    xt, names = options.extras([basis.extras for basis in bases]), iter(spec.variables)
    return tuple(
        basis(spec.label, tuple(islice(names, d_j)), 5**d_j if k_j is None else k_j, m_j, xt_j)
        for basis, d_j, k_j, m_j, xt_j in zip(bases, d, k, m, xt, strict=True)
    )


CONSTRUCTORS: dict[str, Callable[[Spec, Options], Recipe]] = {
    "s": _s,
    "te": _te,
    "ti": _te,
    "t2": _t2,
}
