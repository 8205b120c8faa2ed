"""Named arrays in NumPy's and MATLAB's files, each sized before it is read. Nothing is unpickled.

A struct's fields become arrays with names such as `run.power`, and a cell's arrays are stacked.
scipy and h5py are slow to import, so only a file that needs them does.
"""

import io
import math
import os
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.limits import label, listing
from irsctl.text import quote

Shape = tuple[int, ...]

_MATLAB_PLAIN = frozenset(
    ["double", "single", "logical", "char"]
    + [f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)]
)
_MOST_CHUNKS = 1 << 20


class Variable(NamedTuple):
    """Nothing is looked into until it is called for, so an unused variable cannot be at fault."""

    shape: Callable[[], Shape]
    read: Callable[[], NDArray[Any]]


@dataclass
class ArrayFile:
    variables: dict[str, Variable]

    @property
    def names(self) -> list[str]:
        return list(self.variables)

    def find(self, name: str) -> str | None:
        """Return this array, or else the only one that differs in case or lies in a struct."""
        alike = [other for other in self.variables if other.lower() == name.lower()]
        alike = alike or [n for n in self.variables if f".{name}.".lower() in f".{n}.".lower()]
        return name if name in alike else alike[0] if len(alike) == 1 else None

    def require(self, name: str, remedy: str) -> str:
        if found := self.find(name):
            return found
        raise BadInput(f"no array named {label(name)}; it has {listing(self.names)}. {remedy}")

    def shape(self, name: str) -> Shape:
        with reporting_damage(label(name)):
            shape = self.variables[name].shape()
            if min(shape, default=0) < 0:
                raise ValueError(f"its shape is {shape}")
        limits.require(math.prod(shape), limits.ARRAY_VALUES, f"values in {label(name)}")
        return shape

    def read(self, name: str) -> NDArray[Any]:
        """Return numbers, or strings, with axes in the order in which their author saw them."""
        with reporting_damage(label(name)):
            shape = self.shape(name)
            return self.variables[name].read().reshape(shape)

    def matrix_shape(self, name: str) -> tuple[int, int]:
        """Return rows and columns, with a vector as one column."""
        if len(long := long_axes(shape := self.shape(name))) > 2 or 0 in shape:
            raise BadInput(f"{label(name)} has shape {shape}; expected one or two axes, not empty")
        rows, columns, *_ = *(long if len(shape) > 2 else shape), 1, 1
        return rows, columns

    def matrix(self, name: str) -> NDArray[Any]:
        return self.read(name).reshape(self.matrix_shape(name))


def held(values: NDArray[Any]) -> Variable:
    return Variable(lambda: values.shape, lambda: values)


def long_axes(shape: Shape) -> Shape:
    """MATLAB drops and adds axes of length 1 freely."""
    return tuple(length for length in shape if length != 1)


@contextmanager
def reporting_damage(what: str) -> Iterator[None]:
    try:
        yield
    except BadInput:
        raise
    except Exception as error:  # the libraries pass on the error of whichever step is upset
        raise BadInput(f"{what} is cut short or damaged: {quote(str(error))}") from None


def _refused(fault: str) -> Variable:
    def refuse() -> NoReturn:
        raise BadInput(fault)

    return Variable(refuse, refuse)


def _not_plain(name: str, kind: str) -> Variable:
    remedy = "full" if kind == "sparse" else "double, or with char if it holds text"
    fault = f"{label(name)} is a MATLAB {label(kind)}, not a plain array"
    return _refused(f"{fault}; convert it with {remedy}")


def _unfolded(name: str, load: Callable[[], Any]) -> dict[str, Variable]:
    """Return the arrays in a struct or cell."""
    try:
        with reporting_damage(label(name)):
            return {
                path: _not_plain(path, "object or uneven cell") if leaf is None else held(leaf)
                for path, leaf in _leaves(name, load()).items()
            }
    except BadInput as error:
        return {name: _refused(str(error))}


def _leaves(name: str, value: Any) -> dict[str, NDArray[Any] | None]:
    if type(value) is np.ndarray and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        return {p: a for key in value for p, a in _leaves(f"{name}.{key}", value[key]).items()}
    if type(value) is not np.ndarray or value.dtype != object:
        return {name: value if type(value) is np.ndarray else None}
    cells = [_leaves(name, cell) for cell in value.flat]
    if len(cells) == 1:
        return cells[0]
    stacked: dict[str, NDArray[Any] | None] = {}
    for path in cells[0] if cells else ():
        parts = [part for cell in cells if (part := cell.get(path)) is not None]
        even = len(parts) == len(cells) and len({part.shape for part in parts}) == 1
        stacked[path] = (
            np.stack(parts).reshape(long_axes(value.shape + parts[0].shape)) if even else None
        )
    return stacked


def npz_arrays(file: IO[bytes]) -> dict[str, Variable]:
    with reporting_damage("this .npz file"):
        archive = zipfile.ZipFile(file)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise BadInput("a spreadsheet or other document; save it as CSV")
    limits.require(len(archive.namelist()), limits.VARIABLES, "arrays")
    # Python inflates bzip2 and LZMA without a bound, and numpy writes neither.
    return {
        name: npy_array(name, partial(archive.open, member), member.file_size)
        if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        else _refused(f"{label(name)} has a compression that numpy.savez does not write")
        for member in archive.infolist()
        if (name := member.filename.removesuffix(".npy")) != member.filename
    }


def npy_array(name: str, opened: Callable[[], IO[bytes]], file_size: int) -> Variable:
    npy = np.lib.format

    def rewound() -> IO[bytes]:
        (file := opened()).seek(0)
        return file

    def shape() -> Shape:
        # A bounded read, since the header's own length may be false.
        start = io.BytesIO(rewound().read(limits.HEADER_BYTES))
        old = npy.read_magic(start) == (1, 0)
        found, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(start)
        if dtype.kind not in "biufcSU":
            raise BadInput(f"{label(name)} holds values of type {dtype}; expected numbers")
        if (size := math.prod(found) * dtype.itemsize) > file_size:
            raise ValueError(f"it has too few values for its shape {found}")
        if dtype.kind in "SU":
            limits.require(size, limits.TEXT_BYTES, f"bytes of text in {label(name)}")
        return found

    return Variable(shape, lambda: npy.read_array(rewound(), allow_pickle=False))


_TAG_BYTES, _COMPLEX_FLAG = 8, 0x800
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = frozenset([1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18])
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMBER = 1, 2, 4, 5, 15


class Mat5File:
    """What `save -v6` and `save -v7` write.

    scipy decodes the values. It trusts the sizes and type codes in a file, and a wrong one can
    crash the process, so it is handed one variable at a time, inflated within a bound and checked.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._header = file, file.read(128)
        self._order = "<" if self._header.endswith(b"IM") else ">"
        self._spare = limits.STRUCT_BYTES

    def arrays(self) -> dict[str, Variable]:
        found: dict[str, Variable] = {}
        offset, end, count = len(self._header), self._file.seek(0, os.SEEK_END), 0
        while offset < end:
            limits.require(count := count + 1, limits.VARIABLES, "arrays")
            self._file.seek(offset)
            with reporting_damage("this .mat file"):
                following = offset + _TAG_BYTES + self._words(self._file.read(_TAG_BYTES), 0)[1]
                if following > end:
                    raise ValueError("its last variable is not whole")
                found |= self._variable(offset)
            offset = following
        return found

    def _variable(self, offset: int) -> dict[str, Variable]:
        from scipy.io.matlab import whosmat

        start = self._element(offset, limits.HEADER_BYTES)
        size, code = self._words(start, 0)[1], self._words(start, 16)[0] & 0xFF
        if code > _LAST_NUMBER:  # objects and functions, whose headers differ
            return {}
        name, sizes, kind = whosmat(io.BytesIO(self._header + start), chars_as_strings=False)[0]
        shape = tuple(map(int, sizes))
        if name.startswith("__"):
            return {}
        if code in (_CELL, _STRUCT):
            return _unfolded(name, partial(self._load_struct, name, offset, size))
        if code < _CHAR or code == _SPARSE:
            return {name: _not_plain(name, "sparse" if code == _SPARSE else kind)}
        most = limits.HEADER_BYTES + 16 * min(math.prod(shape), limits.ARRAY_VALUES)
        shape = shape[:-1] if code == _CHAR else shape
        return {name: Variable(lambda: shape, partial(self._load, name, offset, most))}

    def _load_struct(self, name: str, offset: int, size: int) -> Any:
        limits.require(size, self._spare, f"bytes in {label(name)}")
        self._spare -= size
        return self._load(name, offset, size + limits.HEADER_BYTES)

    def _load(self, name: str, offset: int, most: int) -> Any:
        from scipy.io.matlab import loadmat

        element = self._element(offset, most, whole=True)
        self._check(memoryview(element)[_TAG_BYTES:])
        return loadmat(io.BytesIO(self._header + element))[name]

    def _element(self, offset: int, most: int, *, whole: bool = False) -> bytes:
        """Return about `most` bytes of a variable, as an uncompressed file would hold it."""
        self._file.seek(offset)
        tag = self._file.read(_TAG_BYTES)
        kind, size = self._words(tag, 0)
        data = self._file.read(min(size, 2 * most))
        if kind != _COMPRESSED:
            return tag + data
        inflater = zlib.decompressobj()
        element = inflater.decompress(data, most)
        if whole and not inflater.eof:
            raise ValueError("its data does not match its shape")
        return element

    def _check(self, matrix: memoryview) -> None:
        """Check the tags of a matrix's flags, shape, name and values, and of any within it."""
        position, parts, nested = 0, [], False
        while position + _TAG_BYTES <= len(matrix):
            kind, size = self._words(matrix, position)
            if kind >> 16:  # a short part, held inside its tag
                kind, size = kind & 0xFFFF, 0
            part = matrix[position + _TAG_BYTES :][:size]
            if len(part) < size or (kind != _MATRIX and kind not in _VALUE_TYPES):
                raise ValueError("a part has an unknown type or size")
            if kind != _MATRIX:
                parts.append(part)
            elif size:
                self._check(part)
            nested |= kind == _MATRIX
            position += _TAG_BYTES + size + -size % 8
        flags = self._words(parts[0], 0)[0]
        if (code := flags & 0xFF) > _LAST_NUMBER:
            return
        values = math.prod(np.frombuffer(parts[1], f"{self._order}u4").tolist())
        needed = (6 if code == _SPARSE else 4) + bool(flags & _COMPLEX_FLAG)
        lacking = code >= _CHAR and (len(parts) < needed or nested)
        if len(parts[0]) != 8 or lacking or (code != _SPARSE and values > len(matrix)):
            raise ValueError("its flags or shape do not match its data")

    def _words(self, data: bytes | memoryview, position: int) -> tuple[int, ...]:
        return struct.unpack_from(f"{self._order}II", data, position)


class Mat73File:
    """What `save -v7.3` writes: HDF5, with every array's axes reversed."""

    def __init__(self, root: Any) -> None:
        self._root, self._spare = root, limits.STRUCT_BYTES

    def arrays(self) -> dict[str, Variable]:
        found: dict[str, Variable] = {}
        with reporting_damage("this .mat file"):
            limits.require(len(self._root), limits.VARIABLES, "arrays")
            for name in (n for n in self._root if isinstance(n, str) and n[:1] != "#"):
                item = self._child(self._root, name)
                if (kind := _class_of(item)) in ("struct", "cell"):
                    found |= _unfolded(name, partial(self._load, name, item))
                elif kind in _MATLAB_PLAIN:
                    found[name] = Variable(partial(_shape, name, item), partial(_values, item))
                else:
                    found[name] = _not_plain(name, kind)
        return found

    def _child(self, group: Any, name: str) -> Any:
        import h5py

        return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None

    def _load(self, name: str, item: Any) -> Any:
        if (kind := _class_of(item)) not in {"struct", "cell", *_MATLAB_PLAIN}:
            return None
        is_group = not hasattr(item, "dtype")
        # References may form a loop, so even an empty item has a cost.
        size = 1024 + (0 if is_group else math.prod(_shape(name, item)) * item.dtype.itemsize)
        limits.require(size, self._spare, f"more bytes in {label(name)}")
        self._spare -= size
        if is_group:
            return {key: self._load(name, self._child(item, key)) for key in item}
        values = _values(item)
        if kind == "cell":
            for place in np.ndindex(values.shape):
                values[place] = self._load(name, self._root[values[place]])
        return values


def _class_of(item: Any) -> str:
    if not hasattr(item, "dtype"):
        return "link" if item is None else "sparse" if "MATLAB_sparse" in item.attrs else "struct"
    kind = item.attrs.get("MATLAB_class", "cell" if item.dtype == object else "double")
    return kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)


def _shape(name: str, dataset: Any) -> Shape:
    if dataset.external or dataset.is_virtual:
        raise BadInput(f"{label(name)} refers to data elsewhere; expected its values in this file")
    kind = dataset.dtype
    parts = [kind["real"], kind["imag"]] if kind.names == ("real", "imag") else [kind]
    if any(part.kind not in "biufc" for part in parts) and _class_of(dataset) != "cell":
        raise BadInput(f"{label(name)} does not hold numbers")
    # HDF5 converts any layout of bits, and a damaged one makes it write past the array's end.
    if sum(part.itemsize for part in parts) != dataset.id.get_type().get_size():
        raise BadInput(f"{label(name)} cannot be read: its type of number is damaged")
    if dataset.attrs.get("MATLAB_empty"):  # it then holds its shape, not values
        return (0, 0)
    shape: Shape = dataset.shape[::-1]
    limits.require(math.prod(shape), limits.ARRAY_VALUES, f"values in {label(name)}")
    chunk = math.prod(dataset.chunks or shape) or 1
    limits.require(chunk, limits.ARRAY_VALUES, f"values in a chunk of {label(name)}")
    limits.require(math.prod(shape) // chunk, _MOST_CHUNKS, f"chunks in {label(name)}")
    return shape[:-1] if _class_of(dataset) == "char" else shape


def _values(dataset: Any) -> NDArray[Any]:
    if dataset.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    values: NDArray[Any] = np.asarray(dataset[()]).T
    if _class_of(dataset) == "char":
        codes = np.ascontiguousarray(values, np.uint16).astype(np.uint32)
        return codes.view(f"U{values.shape[-1]}")[..., 0]
    if values.dtype.names is None:
        return values
    joined = np.empty(values.shape, np.result_type(values["real"], np.complex64))
    joined.real, joined.imag = values["real"], values["imag"]
    return joined
