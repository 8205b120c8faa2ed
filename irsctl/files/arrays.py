"""Named arrays in .npz and .mat files, each sized before it is read. Nothing is unpickled."""

import io
import math
import os
import struct
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.limits import label, listing
from irsctl.text import quote

if TYPE_CHECKING:  # h5py and scipy are slow to import, so only a file that needs them does
    import h5py

MATLAB_NUMBERS = frozenset(
    ["double", "single", "logical", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))]
)
_MATLAB_REMEDIES = {
    "struct": "save its fields with save(file, '-struct', name)",
    "cell": "convert it with cell2mat, or with char if it holds text",
    "sparse": "convert it with full",
}


class ArrayFile(ABC):
    names: list[str]

    def find(self, name: str) -> str | None:
        """Return the array of this name, or else the only one that differs from it in case."""
        alike = [other for other in self.names if other.lower() == name.lower()]
        return name if name in alike else alike[0] if len(alike) == 1 else None

    def require(self, name: str, remedy: str = "") -> str:
        if found := self.find(name):
            return found
        fault = f"the array {label(name)} is missing; the file has {listing(self.names)}"
        raise BadInput(f"{fault}. {remedy}" if remedy else fault)

    def shape(self, name: str) -> tuple[int, ...]:
        shape = self._shape(name)
        if min(shape, default=0) < 0:
            raise BadInput(f"{label(name)} cannot be read: its shape is {shape}")
        limits.require(math.prod(shape), limits.ARRAY_VALUES, f"values in {label(name)}")
        return shape

    def read(self, name: str) -> NDArray[Any]:
        """Return numbers, or strings, with axes in the order in which their author saw them."""
        size, values = math.prod(self.shape(name)), self._read(name)
        if values.size != size:
            raise BadInput(f"{label(name)} cannot be read: its data does not match its shape")
        return values

    @abstractmethod
    def _shape(self, name: str) -> tuple[int, ...]: ...

    @abstractmethod
    def _read(self, name: str) -> NDArray[Any]: ...


def check_matlab_class(name: str, kind: str) -> None:
    if kind not in MATLAB_NUMBERS and kind != "char":
        remedy = _MATLAB_REMEDIES.get(kind, "convert it with double, or with char if it holds text")
        raise BadInput(f"{label(name)} is a MATLAB {label(kind)}, not a plain array; {remedy}")


@contextmanager
def reporting_damage(name: str, *faults: type[Exception]) -> Iterator[None]:
    try:
        yield
    except BadInput:
        raise
    except faults as error:
        raise BadInput(f"{label(name)} cannot be read: {quote(str(error))}") from None


_ZIP_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    ValueError,
    TokenError,
    SyntaxError,
    OSError,
)
_UNSUPPORTED = (NotImplementedError, RuntimeError)  # other compressions, and passwords
_NUMPY_COMPRESSIONS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


class NpzFile(ArrayFile):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self.names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]

    def _shape(self, name: str) -> tuple[int, ...]:
        with self._member(name) as member:
            # A bounded read, since the header's own length may be false.
            start = io.BytesIO(member.read(limits.HEADER_BYTES))
            headers = np.lib.format
            read = (
                headers.read_array_header_1_0
                if headers.read_magic(start) == (1, 0)
                else headers.read_array_header_2_0
            )
            shape, _, dtype = read(start)
        if dtype.kind not in "biufcSU":
            raise BadInput(f"{label(name)} holds values of type {dtype}; expected numbers")
        size = math.prod(shape) * dtype.itemsize
        if size > self._archive.getinfo(f"{name}.npy").file_size:
            fault = f"it has too few values for its shape {shape}"
            raise BadInput(f"{label(name)} is cut short: {fault}")
        if dtype.kind in "SU":
            limits.require(size, limits.TEXT_BYTES, f"bytes of text in {label(name)}")
        return shape

    def _read(self, name: str) -> NDArray[Any]:
        with self._member(name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    @contextmanager
    def _member(self, name: str) -> Iterator[IO[bytes]]:
        # Python inflates bzip2 and LZMA without a bound, and numpy writes neither.
        if self._archive.getinfo(f"{name}.npy").compress_type not in _NUMPY_COMPRESSIONS:
            raise BadInput(f"{label(name)} has a compression that numpy.savez does not write")
        with (
            reporting_damage(name, *_ZIP_DAMAGE, *_UNSUPPORTED),
            self._archive.open(f"{name}.npy") as member,
        ):
            yield member


@contextmanager
def open_npz(path: Path) -> Iterator[NpzFile]:
    try:
        archive = zipfile.ZipFile(path)
    except (*_ZIP_DAMAGE, *_UNSUPPORTED):
        raise BadInput("not a whole .npz file; expected one saved by numpy.savez") from None
    with archive:
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise BadInput("a spreadsheet or other document; save it as CSV")
        limits.require(len(archive.namelist()), limits.VARIABLES, "arrays")
        yield NpzFile(archive)


_MAT5_HEADER_BYTES = 128

_TAG_BYTES = 8
_COMPRESSED = 15
_VALUE_TYPES = frozenset([1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18])
_SPARSE_CLASS = 5
_PLAIN_CLASSES = frozenset([4, *range(6, 16)])
_COMPLEX_FLAG = 0x800
_MAT5_DAMAGE = (Exception,)  # scipy passes on the error of whichever step the damage upsets


class _Variable(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    kind: str


class Mat5File(ArrayFile):
    """What `save -v6` and `save -v7` write.

    scipy decodes the values. It trusts the sizes and type codes in a file, and a wrong one can
    crash the process, so it is handed one variable at a time, inflated within a bound and checked.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._header = file.read(_MAT5_HEADER_BYTES)
        self._order = "<" if self._header.endswith(b"IM") else ">"
        self._variables: dict[str, _Variable] = {}
        offset, end, count = _MAT5_HEADER_BYTES, file.seek(0, os.SEEK_END), 0
        while offset < end:
            limits.require(count := count + 1, limits.VARIABLES, "arrays")
            file.seek(offset)
            tag = file.read(_TAG_BYTES).ljust(_TAG_BYTES)
            following = offset + _TAG_BYTES + self._words(tag, 0)[1]
            if following > end:
                raise BadInput("not a whole .mat file: it is cut short")
            self._list(offset)
            offset = following
        self.names = list(self._variables)

    def _list(self, offset: int) -> None:
        from scipy.io.matlab import whosmat

        with reporting_damage("a variable", *_MAT5_DAMAGE):
            start = self._element(offset, limits.HEADER_BYTES)
            code = self._words(start, 16)[0] & 0xFF
            if code > max(_PLAIN_CLASSES):  # objects and functions, whose headers differ
                return
            name, shape, kind = whosmat(io.BytesIO(self._header + start), chars_as_strings=False)[0]
        if code not in _PLAIN_CLASSES and kind == "logical":
            kind = "sparse" if code == _SPARSE_CLASS else "object"
        if not name.startswith("__"):
            self._variables[name] = _Variable(offset, tuple(map(int, shape)), kind)

    def _shape(self, name: str) -> tuple[int, ...]:
        _, shape, kind = self._variables[name]
        check_matlab_class(name, kind)
        limits.require(math.prod(shape), limits.ARRAY_VALUES, "values in one array")
        return shape[:-1] if kind == "char" else shape

    def _read(self, name: str) -> NDArray[Any]:
        from scipy.io.matlab import loadmat

        offset, shape, _ = self._variables[name]
        most = limits.HEADER_BYTES + 16 * math.prod(shape)
        with reporting_damage(name, *_MAT5_DAMAGE):
            element = self._element(offset, most, whole=True)
            self._check_parts(element)
            values: NDArray[Any] = loadmat(io.BytesIO(self._header + element))[name]
        return values

    def _element(self, offset: int, most: int, *, whole: bool = False) -> bytes:
        """Return at most `most` bytes of a variable, as an uncompressed file would hold it."""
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

    def _check_parts(self, element: bytes) -> None:
        """Check the tags of the flags, shape, name, real part and any imaginary part."""
        position = _TAG_BYTES
        for _ in range(5 if self._words(element, 16)[0] & _COMPLEX_FLAG else 4):
            kind, size = self._words(element, position)
            if kind >> 16:  # a short part, held inside its tag
                kind, size = kind & 0xFFFF, 0
            if position == _TAG_BYTES and size != 8:
                raise ValueError("its flags are damaged")
            if kind not in _VALUE_TYPES or position + _TAG_BYTES + size > len(element):
                raise ValueError("its data is damaged")
            position += _TAG_BYTES + size + -size % 8

    def _words(self, data: bytes, position: int) -> tuple[int, ...]:
        return struct.unpack_from(f"{self._order}II", data, position)


_HDF5_DAMAGE = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)
_MOST_CHUNKS = 1 << 20


class Mat73File(ArrayFile):
    """HDF5, with every array's axes reversed."""

    def __init__(self, file: "h5py.File") -> None:
        self._file = file
        with reporting_damage("the list of variables", *_HDF5_DAMAGE):
            limits.require(len(file), limits.VARIABLES, "arrays")
            self.names = [name for name in file if isinstance(name, str) and name[:1] != "#"]

    def _shape(self, name: str) -> tuple[int, ...]:
        with reporting_damage(name, *_HDF5_DAMAGE):
            dataset = self._dataset(name)
            if dataset.attrs.get("MATLAB_empty"):  # it then holds its shape, not values
                return (0, 0)
            shape: tuple[int, ...] = dataset.shape[::-1]
            limits.require(math.prod(shape), limits.ARRAY_VALUES, f"values in {label(name)}")
            chunk = math.prod(dataset.chunks or shape) or 1
            limits.require(chunk, limits.ARRAY_VALUES, f"values in a chunk of {label(name)}")
            limits.require(math.prod(shape) // chunk, _MOST_CHUNKS, f"chunks in {label(name)}")
            return shape[:-1] if _class_of(dataset) == "char" else shape

    def _read(self, name: str) -> NDArray[Any]:
        with reporting_damage(name, *_HDF5_DAMAGE):
            dataset = self._dataset(name)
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

    def _dataset(self, name: str) -> "h5py.Dataset":
        import h5py

        elsewhere = f"{label(name)} refers to data elsewhere; expected its values in this file"
        if not isinstance(self._file.get(name, getlink=True), h5py.HardLink):
            raise BadInput(elsewhere)
        item = self._file[name]
        check_matlab_class(name, _class_of(item))
        if item.external or item.is_virtual:
            raise BadInput(elsewhere)
        kind = item.dtype
        parts = [kind["real"], kind["imag"]] if kind.names == ("real", "imag") else [kind]
        if any(part.kind not in "biufc" for part in parts):
            raise BadInput(f"{label(name)} does not hold numbers")
        # HDF5 converts any layout of bits, and a damaged one makes it write past the array's end.
        stored = item.id.get_type()
        if sum(part.itemsize for part in parts) != stored.get_size():
            raise BadInput(f"{label(name)} cannot be read: its type of number is damaged")
        return item


def _class_of(item: "h5py.HLObject") -> str:
    if not hasattr(item, "dtype"):
        return "sparse" if "MATLAB_sparse" in item.attrs else "struct"
    kind = item.attrs.get("MATLAB_class", "double")
    return kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)


@contextmanager
def open_mat73(path: Path) -> Iterator[Mat73File]:
    import h5py

    try:
        file = h5py.File(path, "r", locking=False)  # locks fail on many network drives
    except _HDF5_DAMAGE:
        raise BadInput("not a whole v7.3 .mat file: it is cut short or damaged") from None
    with file:
        yield Mat73File(file)
