"""What the tables of the configuration have in common."""

from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator


class Conflict(ValueError):
    """A key whose value is of the right kind, but does not fit with the rest."""

    def __init__(self, key: str, value: object, allowed: str) -> None:
        super().__init__(key, value, allowed)
        self.key, self.value, self.allowed = key, value, allowed


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _name_in_any_case(cls, value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, str):
            return value
        return next((n for n in cls.names_for(info.field_name or "") if n == value.lower()), value)

    @classmethod
    def names_for(cls, key: str) -> list[object]:
        """Return the fixed names that a key takes, such as "noma"."""
        return _literals(cls.model_fields[key].annotation)


def _literals(kind: object) -> list[object]:
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [name for inner in get_args(kind) for name in _literals(inner)]
