"""The call that made a fit: kept with it, saved with it, and made again with changes."""

import inspect
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from gamncv.arguments import COMPUTING
from gamncv.errors import GamError, StorageError, brief, listing
from gamncv.formula.parser import split_list
from gamncv.formula.updating import updated
from gamncv.inference.estimate import Estimate
from gamncv.io.own import Placeholder
from gamncv.io.schema import Writer, stored
from gamncv.specify import names_in_data

F = TypeVar("F", bound=Callable[..., Any])
Arguments: TypeAlias = dict[str, Any]
Revision: TypeAlias = Callable[[Arguments, Sequence[str], Arguments], Arguments]
"""From the old arguments, the new formulas and the changes, to the arguments that those change."""

BY_ROW = "weights", "offset", "subset", "AR_start"
"""Unless they are text, these have a value for each row."""


class Fitter(NamedTuple):
    function: Callable[..., Any]
    revise: Revision


FITTERS: dict[str, Fitter] = {}
"""By the name that a saved call has."""


def remembered(name: str, revise: Revision = lambda old, *_: old) -> Callable[[F], F]:
    """Decorate a function that returns a fit, so that the fit keeps the call."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)

        @wraps(function)
        def fitter(*positional: Any, **keywords: Any) -> Any:
            fit, given = function(*positional, **keywords), signature.bind(*positional, **keywords)
            given.apply_defaults()
            arguments = dict(zip(signature.parameters, given.args, strict=False)) | given.kwargs
            fit._call = Call.of(name, arguments)
            return fit

        FITTERS[name] = Fitter(fitter, revise)
        return cast(F, fitter)

    return decorate


@stored("fitting call", "function arguments omitted")
@dataclass(frozen=True)
class Call:
    function: str
    arguments: Arguments
    omitted: tuple[str, ...] = ()
    """Arguments that a file or a pickle has left out, and that must be given again."""

    @classmethod
    def of(cls, function: str, given: Mapping[str, Any]) -> Self:
        """The data are shared. The rest are copied, since the user may go on to change them."""
        kept = {name: x for name, x in _respelt(given).items() if name not in COMPUTING}
        return cls(function, {name: x if name == "data" else _copy(x) for name, x in kept.items()})

    def again(self, formula: Any, changes: Mapping[str, Any]) -> Any:
        changes = _respelt(changes)
        if lacking := [f"{name}=" for name in self.omitted if name not in changes]:
            raise GamError(
                "A saved or pickled fit does not hold its data, nor any argument that could not be "
                f"kept with it. Give update() {listing(lacking)} again."
            )
        if self.function not in FITTERS:
            raise GamError(f"This release has no {brief(self.function)} to call. Upgrade gamncv.")
        fitter, new = FITTERS[self.function], formula_texts(formula)
        arguments = fitter.revise(self.arguments, new, changes) | changes
        old, columns = formula_texts(arguments["formula"]), names_in_data(arguments["data"])
        changed = [updated(*pair, columns) for pair in zip(old, new, strict=False)]
        formulas = [*changed, *new[len(old) :], *old[len(new) :]]
        return fitter.function(**arguments | {"formula": formulas})

    def to_save(self, estimate: Estimate, rows: bool) -> Self:
        """Without the data or the user's code, and with only those objects that are in use."""
        arguments = dict(self.arguments)
        called = estimate.model.design.encoder.evaluator.functions
        arguments["functions"] = {name: Placeholder("function", name) for name in called}
        if objects := arguments.get("objects"):
            arguments["objects"] = {name: x for name, x in objects.items() if self._names(name)}
        if estimate.method.correlation and not isinstance(arguments.get("correlation"), str):
            arguments["correlation"] = estimate.method.correlation
        private = [name for name in BY_ROW if not isinstance(arguments.get(name), str | None)]
        self = replace(self, arguments=arguments)._without(["data", *(() if rows else private)])
        return self._without([name for name, x in self.arguments.items() if not _can_save(x)])

    def __getstate__(self) -> Arguments:
        """A pickle leaves out the data, which may be large or private."""
        arguments = dict(self.arguments)
        for key in "functions", "objects":
            if given := arguments.get(key):
                arguments[key] = {k: x for k, x in given.items() if self._names(k) or _pickles(x)}
        return vars(replace(self, arguments=arguments)._without(["data"]))

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def _names(self, name: Any) -> bool:
        return str(name) in f"{self.arguments['formula']} {self.arguments.get('subset')}"

    def _without(self, names: Sequence[str]) -> Self:
        kept = {name: x for name, x in self.arguments.items() if name not in names}
        return replace(self, arguments=kept, omitted=tuple(dict.fromkeys([*self.omitted, *names])))


def formula_texts(formula: Any) -> list[str]:
    texts = split_list(formula) if isinstance(formula, str) else () if formula is None else formula
    if not (isinstance(texts, Sequence) and all(isinstance(text, str) for text in texts)):
        raise GamError(f"The formula must be text such as '. ~ . + s(z)', not {brief(formula)}.")
    return list(texts)


def _respelt(arguments: Mapping[str, Any]) -> Arguments:
    """With one name for each, where mgcv has others."""
    return {"start" if key == "coef" else key.replace(".", "_"): x for key, x in arguments.items()}


def _copy(value: Any) -> Any:
    """Of plain containers and of columns. Matrices may be large, and are shared."""
    if type(value) is dict:
        return {key: _copy(item) for key, item in value.items()}
    if type(value) is list:
        return [_copy(item) for item in value]
    return value.copy() if isinstance(value, np.ndarray | pd.Series) and value.ndim == 1 else value


def _can_save(value: Any) -> bool:
    try:
        Writer().write(value)
    except StorageError:
        return False
    return True


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # whatever its own __reduce__ may raise
        return False
    return True
