"""Validation failures in the user's terms: the key, the value and what is allowed."""

import difflib
from collections.abc import Mapping
from typing import Any, Literal, cast, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from irsctl.config.schema import Config
from irsctl.config.table import Conflict
from irsctl.text import quote

_MOST_PROBLEMS = 20


def bad_value(key: str, value: object, allowed: str) -> str:
    found = "is missing" if value is None else f"= {quote(value)} is not allowed"
    return f"{key} {found}; expected {allowed}"


def explain(error: ValidationError, document: Mapping[str, Any]) -> list[str]:
    """Return one line per key at fault."""
    # A key that takes several types fails once for each.
    lines = list(dict.fromkeys(_explain_one(found, document) for found in error.errors()[:200]))
    return lines if len(lines) <= _MOST_PROBLEMS else [*lines[:_MOST_PROBLEMS], "and more"]


def _explain_one(error: ErrorDetails, document: Mapping[str, Any]) -> str:
    path = list(error["loc"])
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, Conflict):
        return bad_value(".".join(map(str, [*path, cause.key])), cause.value, cause.allowed)

    table: type[BaseModel] = Config
    prefix = ""
    while True:
        name = str(path.pop(0))
        value = document.get(name)
        if name not in table.model_fields:
            return _unknown_key(prefix, name, value, table)
        field, key, entry = table.model_fields[name], prefix + name, value
        if path and isinstance(path[0], int) and isinstance(value, list):
            key, entry = f"{key}[{path[0]}]", value[path[0]]
            del path[0]
        inner = _table_in(field.annotation)
        if not (inner and path):
            return bad_value(prefix + name, value, _allowed(prefix + name, field))
        table, prefix, document = inner, f"{key}.", cast(Mapping[str, Any], entry)


def _table_in(kind: object) -> type[BaseModel] | None:
    """Return the table that a key holds, be it one or a list of them."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return kind
    return next(filter(None, map(_table_in, get_args(kind))), None)


def _allowed(name: str, field: FieldInfo) -> str:
    if (table := _table_in(field.annotation)) and field.description is None:
        return f"a [{name}] table, whose keys are {', '.join(table.model_fields) or 'none'}"
    for kind in (field.annotation, *get_args(field.annotation)):
        if get_origin(kind) is Literal and field.description is None:
            return " or ".join(map(quote, get_args(kind)))
    return str(field.description)


def _unknown_key(prefix: str, name: str, value: object, table: type[BaseModel]) -> str:
    shown = prefix + quote(name).strip('"')
    problem = f"{shown} = {quote(value)} is an unknown key"
    if isinstance(value, Mapping):
        problem = f"[{shown}] is an unknown table"
    nearest = difflib.get_close_matches(name.lower(), table.model_fields, n=1, cutoff=0)[0]
    candidates = [prefix + nearest]
    homes = [
        f"{other}.{name}"
        for other, field in Config.model_fields.items()
        if (inner := _table_in(field.annotation)) and name in inner.model_fields
    ]
    return f"{problem}; the nearest valid one is {' or '.join(homes or candidates)}"
