"""What `.npz` and `.mat` files have in common: named arrays, sized before they are read."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.messages import label, listing
from irsctl.text import quote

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
