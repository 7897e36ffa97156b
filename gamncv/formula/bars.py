"""How a random effect is spelt: (1 + x | g), (1 + x || g), or within a function such as diag()."""

from dataclasses import dataclass
from typing import Self

from gamncv.errors import FormulaError
from gamncv.formula.parser import DOUBLE_BAR, Call, Constant, Node, is_call

BARS = ("|", DOUBLE_BAR)
STRUCTURES = {"us": "|", "diag": "diag", "homdiag": "homdiag", "homcs": "homcs"}
"""Covariances of a group's effects, by the names that lme4 and glmmTMB give them."""
OTHER_STRUCTURES = ("cs", "ar1", "hetar1", "ou", "toep", "homtoep", "gau", "mat", "rr", "propto")


@dataclass(frozen=True)
class Bar:
    """The two sides of a bar, and the structure of the effects' covariance."""

    effects: Node
    groups: Node
    structure: str = "|"
    """One of `BARS`, or the function around the bar."""

    @classmethod
    def of(cls, node: Node) -> Self | None:
        """The random effect that a term is, if it is one."""
        match node:
            case Call("|" | "||", (effects, groups)):
                return cls(effects, groups, node.function)
            case Call(name, (Call("|" | "||") as inside, *others), keywords) if (
                name in STRUCTURES or name in OTHER_STRUCTURES
            ):
                structure = _structure(name, keywords)
                if others or not structure or not (bar := cls.of(inside)) or bar.structure != "|":
                    raise FormulaError(
                        f"{name}({inside}) is not a random effect that can be fitted as it is "
                        "written. Choose from (x | g) for any covariance, diag(x | g) for "
                        "independent effects, homdiag(x | g) for independent effects with one "
                        "variance, and homcs(x | g) for one variance and one correlation."
                    )
                return cls(bar.effects, bar.groups, structure)
        return None

    @property
    def factors(self) -> frozenset[Node]:
        """What makes the groups, in whatever order and spelling. They must not be nested ones."""
        groups = self.groups
        crossed = (
            groups.arguments if isinstance(groups, Call) and is_call(groups, ":") else [groups]
        )
        return frozenset(map(grouping_variable, crossed))

    def __str__(self) -> str:
        if self.structure in BARS:
            return f"({self.effects} {self.structure} {self.groups})"
        return f"{self.structure}({self.effects} | {self.groups})"


def _structure(name: str, keywords: tuple[tuple[str, Node], ...]) -> str | None:
    """lme4 writes hom=TRUE where glmmTMB puts "hom" before the name."""
    match keywords:
        case ():
            return STRUCTURES.get(name)
        case (("hom", Constant(bool(equal))),) if name in ("diag", "cs"):
            return STRUCTURES.get("hom" * equal + name)
    return None


def grouping_variable(node: Node) -> Node:
    """Whatever follows a bar is a factor, so there factor(g) is g."""
    match node:
        case Call(_, (inside,), ()) if is_call(node, "(", "factor", "as.factor", "C"):
            return grouping_variable(inside)
    return node
