"""The user's own code, which a file only names."""

import inspect
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import pandas as pd

from gamncv.arrays import Mask
from gamncv.errors import NeighbourhoodError, StorageError
from gamncv.families import Family, Loss
from gamncv.formula.expressions import Evaluator
from gamncv.nei import Folds, Neighbourhood
from gamncv.smooths.basis import BASES, BUILT_IN, Basis


@dataclass(frozen=True)
class Placeholder:
    """What stands in a file for a function, a loss, a family or a basis."""

    kind: str
    name: str
    details: Any = None


def without_code(value: Any, built_in: Container[type]) -> Any:
    """The value itself, unless it is or holds the user's code."""
    if isinstance(value, Evaluator):
        named: dict[str, Any] = {name: Placeholder("function", name) for name in value.functions}
        return replace(value, functions=named)
    if type(value) in built_in:
        return value
    if isinstance(value, Family):
        return Placeholder(
            "loss" if type(value) is Loss else "family", type(value).__name__, value.K
        )
    if isinstance(value, Neighbourhood):
        return Described(repr(value), tuple(value.columns))
    if isinstance(value, Basis):
        # By name too, because a notebook may have defined the class again since the fit.
        for same in (lambda kind: kind, lambda kind: kind.__qualname__):
            for bs, kind in BASES.items():
                if bs not in BUILT_IN and same(kind) == same(type(value)):
                    return Placeholder(
                        "basis", bs, {f.name: getattr(value, f.name) for f in fields(kind)}
                    )
    return value


@dataclass(frozen=True)
class OwnCode:
    functions: Mapping[str, Callable[..., Any]]
    family: Family | None

    @classmethod
    def of(cls, functions: Any, family: Any) -> Self:
        functions = {} if functions is None else functions
        if not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
            raise StorageError(
                "functions must be a dict of functions by name, such as {'f': f}, not "
                f"{functions!r:.80}."
            )
        if not isinstance(family, Family | None):
            raise StorageError(f"family must be the object that was fitted, not {family!r}.")
        return cls(functions, family)

    def for_placeholder(self, own: Placeholder) -> Any:
        name, family = own.name, self.family
        if own.kind == "function":
            if name not in self.functions:
                raise StorageError(
                    f"The formula calls your function {name!r}, and a file holds no code. Use "
                    f"load(path, functions={{{name!r}: ...}})."
                )
            return self.functions[name]
        if own.kind == "basis":
            if name in BUILT_IN or name not in BASES:
                raise StorageError(
                    f"The model has your basis bs={name!r}, and a file holds no code. Register "
                    "that class before you load it."
                )
            return BASES[name](**own.details)
        if own.kind == "loss" and family is None:
            return Loss(AbsentLoss(range(100)[own.details]))
        if family is None or (type(family).__name__, family.K) != (name, own.details):
            raise StorageError(
                f"The model has your family, a {name} with {own.details} linear predictors, and a "
                "file holds no code. Pass that object, as in load(path, family=...)."
            )
        return family


@dataclass(frozen=True)
class AbsentLoss:
    """A function of the response and K predictors. Predictions and plots never call it."""

    K: int

    @property
    def __signature__(self) -> inspect.Signature:
        kind = inspect.Parameter.POSITIONAL_ONLY
        return inspect.Signature([inspect.Parameter(f"x{k}", kind) for k in range(1 + self.K)])

    def __call__(self, *arguments: Any) -> Any:
        raise StorageError(
            "This needs your loss function, and a file holds no code. Use "
            "load(path, family=families.Loss(...))."
        )


@dataclass(frozen=True, repr=False)
class Described(Neighbourhood):
    """A rule of the user's own class. The fit keeps the folds that it gave."""

    text: str
    names: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        raise NeighbourhoodError(f"A file holds no code, so make {self.text} again for new data.")

    def __repr__(self) -> str:
        return self.text
