"""Between a fit and JSON.

Text, finite numbers, booleans, None and lists stand for themselves. Anything else is an object
with one key, which says what its value is: an array's number, a record's, or a form's parts.
"""

from dataclasses import dataclass, field
from math import isfinite
from typing import Any

import numpy as np

from gamncv.arrays import Array
from gamncv.correlation.matrices import Sparse
from gamncv.errors import StorageError
from gamncv.fitting.shard import Shard
from gamncv.nei.rowsets import RowSets
from gamncv.storage.catalogue import CONSTANTS, REMEMBERED, classes, fields_of, name_of
from gamncv.storage.own import Own, Supplied, without_code
from gamncv.storage.values import FORMS


@dataclass
class Writer:
    records: list[dict[str, Any]] = field(default_factory=list)
    """Each refers only to earlier ones."""
    arrays: list[Array] = field(default_factory=list)
    _seen: dict[int, tuple[Any, Any]] = field(default_factory=dict)
    """By identity: a value, which is kept so that no other takes its place, and its JSON."""

    def write(self, value: Any, label: bool = False) -> Any:
        """A row's `label` of an unknown type is written as its text."""
        if type(value) in (str, int, bool, type(None)) or type(value) is float and isfinite(value):
            return value
        if isinstance(value, list):
            return [self.write(item, label) for item in value]
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._tagged(without_code(value), label)
        return self._seen[id(value)][1]

    def _tagged(self, value: Any, label: bool) -> Any:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(np.asarray(value))
            return {"array": len(self.arrays) - 1}
        if (name := name_of(type(value))) is not None:
            known = [key for key in REMEMBERED.get(name, ()) if key in vars(value)]
            keys = [*fields_of(type(value)), *known]
            fields = {key: self.write(getattr(value, key)) for key in keys}
            self.records.append({"class": name, "fields": fields})
            return {"record": len(self.records) - 1}
        if isinstance(value, Own):
            return {"own": self.write([value.kind, value.name, value.details])}
        for name, constant in CONSTANTS.items():
            if value is constant:
                return {"constant": name}
        for name, form in FORMS.items():
            if isinstance(value, form.kind):
                return {name: self.write(list(form.parts(value)), label or "index" in name)}
        if label or isinstance(value, str):
            return str(value)
        raise StorageError(
            f"The fit holds a {type(value).__name__}, which a file without code cannot. Write a "
            "basis as a SimpleBasis and give options as numbers, text or arrays; or use pickle."
        )


class Reader:
    def __init__(self, records: list[Any], arrays: list[Array], supplied: Supplied) -> None:
        self.arrays, self.supplied = arrays, supplied
        self.records: list[Any] = []
        for record in records:
            fields = {key: self.read(value) for key, value in record["fields"].items()}
            self.records.append(_built(record["class"], fields))

    def read(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.read(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        tables: dict[str, Any] = {
            "array": self.arrays,
            "record": self.records,
            "constant": CONSTANTS,
        }
        if tag in tables:
            return tables[tag][content]
        if tag == "own":
            return self.supplied.code(Own(*self.read(content)))
        return FORMS[tag].whole(*self.read(content))


def _built(name: str, fields: dict[str, Any]) -> Any:
    """As it was stored, without its constructor, which checks what users give."""
    kind = classes()[name]
    if set(fields) - set(REMEMBERED.get(name, ())) != set(fields_of(kind)):
        raise ValueError(f"{name} has the wrong fields")
    if issubclass(kind, tuple) or kind is RowSets:
        return kind(**fields)
    built: Any = object.__new__(kind)
    vars(built).update(fields)
    if isinstance(built, Shard):
        _require_sound_folds(built)
    if isinstance(built, Sparse):
        built.matrix().check_format(full_check=True)
    return built


def _require_sound_folds(shard: Shard) -> None:
    """Compiled loops trust these positions."""
    folds, n = shard.neighbours, shard.sample.table.n
    sound = len(folds.drop) == len(folds.predict) and len(shard.observed.w) == n
    for sets in folds.drop, folds.predict:
        sound &= sets.ptr[0] == 0 and sets.ptr[-1] == len(sets.rows) and sets.sizes.min() > 0
        sound &= sets.rows.min() >= 0 and sets.rows.max() < n
    if not sound:
        raise ValueError("the folds do not fit the rows")
