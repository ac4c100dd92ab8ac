"""AnnData's .h5ad. Each element is read by the encoding that it states.

Files from before anndata 0.8 state few encodings, and have layouts of their own for categories
(0.7) and for whole tables (0.6). The anndata package is not used: it would load a matrix whole, and
cost every rank the import of pandas.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dvs_mpi._util.names import listed, quoted
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats.hdf5 import Hdf5File, as_text, sparse_shape
from dvs_mpi.io.vectors import Vector, as_words, without

TABLES = {"obs": "obs", "var": "var", "raw/var": "raw.var"}  # with their names before 0.7
NULLABLE = ("nullable-integer", "nullable-boolean", "nullable-string-array")
NEWEST = {"anndata": (0, 1), "dataframe": (0, 3), "dict": (0, 2), "categorical": (0, 2)}


def recognises(file: Any) -> bool:
    if _encoding(file):
        return _encoding(file) == "anndata"
    tables = [file.get(name) for name in ("obs", "var")]
    return all(t is not None and ("_index" in t.attrs or _fields(t)) for t in tables)


@dataclass(frozen=True)
class _Element:
    item: Any
    field: str | None = None  # of a table that is one dataset


class AnnDataFile(Hdf5File):
    """Its arrays are the matrices, and the columns of its tables, such as `obs/age`."""

    def list_arrays(self) -> None:
        self.elements: dict[str, _Element] = {}
        self.indexes: dict[str, str] = {}
        self._check_version(self.file)
        for name, item in (("X", self._get("X")), ("raw/X", self._get("raw/X", "raw.X"))):
            self._add(name, item)
        for name, old_name in TABLES.items():
            if (table := self._get(name, old_name)) is not None:
                self._add_table(name, table)
        for group in ("layers", "obsm", "varm", "uns"):
            if (mapping := self._get(group)) is not None:
                self._add(group, mapping)

    def _get(self, *names: str) -> Any:
        found = (self.file.get(name) for name in names)
        return next(
            (item for item in found if item is not None and _encoding(item) != "null"), None
        )

    def _add(self, name: str, item: Any) -> None:
        if item is None or _encoding(item) == "null":
            return
        if _encoding(item) == "dataframe" or _fields(item):
            if not name.startswith("uns"):
                self._add_table(name, item)
        elif isinstance(item, self.h5py.Dataset):
            self._list_as(name, item, item.shape or ())
        elif (shape := sparse_shape(item)) is not None and "indptr" in item:
            self._list_as(name, item, shape)
        elif _encoding(item) in ("categorical", *NULLABLE):
            self._list_as(name, item, item.get("codes", item.get("values")).shape)
        elif _encoding(item) in ("dict", "") and name != "X" and name.count("/") < 1:
            for key, child in self._children(item, "keys", "item", (0, 2)).items():
                self._add(f"{name}/{key}", child)

    def _list_as(self, name: str, item: Any, shape: Any, field: str | None = None) -> None:
        self.elements[name], self.shapes[name] = _Element(item, field), tuple(shape)

    def _add_table(self, name: str, table: Any) -> None:
        if fields := _fields(table):
            for field in fields:
                self._list_as(
                    f"{name}/{field}", table, table.shape + table.dtype[field].shape, field
                )
            self.indexes[name] = f"{name}/{fields[0]}"
            return
        columns = self._children(table, "columns", "column", (0, 3))
        if "df:index" in table.attrs:
            index = list(columns)[int(table.attrs["df:index"])]
        else:
            index = as_text(table.attrs.get("_index", "_index"))
        for key, item in columns.items():
            sized = (
                item if isinstance(item, self.h5py.Dataset) else item.get("codes", item.get("mask"))
            )
            self._list_as(f"{name}/{key or '_index'}", item, () if sized is None else sized.shape)
        if index in columns:
            self.indexes[name] = f"{name}/{index or '_index'}"

    def _children(
        self, group: Any, names: str, prefix: str, since: tuple[int, int]
    ) -> dict[str, Any]:
        """From version `since` on, they are numbered, and an array holds their names."""
        self._check_version(group)
        if _version(group) >= since:
            keys = self._decoded(group[names]).tolist()
            return {key: group[f"{prefix}_{at}"] for at, key in enumerate(keys)}
        # A name with a slash is stored in a group of its own, and only this order lists it.
        order = [as_text(key) for key in np.ravel(group.attrs.get("column-order", []))]
        hidden = {"__categories", *(key.partition("/")[0] for key in order if "/" in key)}
        return {key: group[key] for key in (*order, *group) if key not in hidden and key in group}

    def _check_version(self, item: Any) -> None:
        if _version(item) > NEWEST.get(_encoding(item), _version(item)):
            raise InputError(
                f"{self.path}: {quoted(item.name)} has version "
                f"{as_text(item.attrs['encoding-version'])} of the encoding {_encoding(item)}, "
                "which is newer than this dvs_mpi reads"
            )

    def item(self, name: str) -> Any:
        return self.elements[name].item

    def array(self, name: str) -> np.ndarray:
        item, field = self.elements[name].item, self.elements[name].field
        if field is not None:
            values, labels = item[field], self._get(f"uns/{field}_categories")
            return values if labels is None else _labelled(values, self._decoded(labels))
        return self._sparse(name).toarray() if "indptr" in _keys(item) else self._decoded(item)

    def vector(self, name: str) -> Vector:
        item, field = self.elements[name].item, self.elements[name].field
        old = "categories" in item.attrs or f"uns/{field}_categories" in self.file
        return replace(super().vector(name), categorical=old or _encoding(item) == "categorical")

    def _decoded(self, item: Any) -> np.ndarray:
        self._check_version(item)
        encoding = _encoding(item)
        if isinstance(item, self.h5py.Dataset):
            if "categories" in item.attrs:
                return _labelled(item[()], self._decoded(self.file[item.attrs["categories"]]))
            return self._values(item)
        if encoding == "categorical":
            return _labelled(item["codes"][()], self._decoded(item["categories"]))
        if encoding in NULLABLE:
            return without(self._values(item["values"]), item["mask"][()].astype(bool))
        raise InputError(
            f"{self.path}: {quoted(item.name)} has the encoding {quoted(encoding)}, which is not "
            "read as one value a row"
        )

    def matrix_name(self, wanted: str | None) -> str:
        if wanted is None and "X" not in self.shapes:
            others = listed(name for name, shape in self.shapes.items() if len(shape) == 2)
            advice = f"; name one of {others} with --matrix" if others else ""
            raise InputError(f"{self.path}: it has no X{advice}")
        return super().matrix_name(wanted)

    def _tables(self, name: str, transpose: bool) -> tuple[str | None, str | None]:
        """Those that describe a matrix's rows and its columns."""
        tables = {
            "X": ("obs", "var"),
            "layers": ("obs", "var"),
            "raw": ("obs", "raw/var"),
            "obsm": ("obs", None),
            "varm": ("var", None),
        }.get(name.partition("/")[0], (None, None))
        return tables[::-1] if transpose else tables

    def beside(self, name: str, transpose: bool) -> list[str]:
        table, n_rows = self._tables(name, transpose)[0], self.shape_as_read(name, transpose)[0]
        own = [other for other in self.shapes if other.startswith((f"{table}/", f"{table}m/"))]
        taken = {other.rpartition("/")[2] for other in own}
        loose = (other for other, shape in self.shapes.items() if shape == (n_rows,))
        return own + [o for o in loose if o.startswith("uns/") and o[4:] not in taken]

    def names_arrays(self, name: str, transpose: bool) -> list[str]:
        table = self._tables(name, transpose)[1]
        return [self.indexes[table]] if table in self.indexes else []

    def ids_array(self, name: str, transpose: bool) -> str | None:
        return self.indexes.get(self._tables(name, transpose)[0] or "")

    def rows(self) -> tuple[list[str], str | None]:
        return [name for name in self.shapes if name.startswith("obs/")], self.indexes.get("obs")

    def named(self, wanted: str) -> str:
        """A column that both `var` and `raw/var` have is the former's."""
        return f"var/{wanted}" if f"var/{wanted}" in self.shapes else super().named(wanted)


def _labelled(codes: np.ndarray, categories: np.ndarray) -> np.ndarray:
    if codes.size and not -1 <= codes.min() <= codes.max() < len(categories):
        raise ValueError("the codes of a categorical do not fit its categories")
    if categories.dtype.kind == "S":
        categories = np.char.decode(categories, "utf-8", "replace")
    return np.append(as_words(np.ravel(categories)), "")[codes]  # -1 is a missing value


def _encoding(item: Any) -> str:
    return as_text(item.attrs.get("encoding-type", ""))


def _version(item: Any) -> tuple[int, ...]:
    return tuple(map(int, as_text(item.attrs.get("encoding-version", "0.0")).split(".")[:2]))


def _fields(item: Any) -> tuple[str, ...]:
    return getattr(getattr(item, "dtype", None), "names", None) or ()


def _keys(item: Any) -> Any:
    return item.keys() if hasattr(item, "keys") else ()
