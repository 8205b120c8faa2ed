"""What a program can rely on, as plain data. Run as a module, it prints that as JSON."""

import dataclasses
import inspect
import json
import typing

import pydantic
import typer.main

import irsctl
import irsctl.meter
import irsctl.surface
from irsctl.cli.main import app
from irsctl.config import Config, load_config

_LEAST_CONFIG = {
    "system": {"noise_dbm": -90, "average_power_dbm": 20, "peak_power_dbm": 23},
    "surface": {"elements": 30, "bits": 3},
}


def _parameters(function):
    return {
        name: {
            "kind": parameter.kind.name,
            "place": None if parameter.kind is parameter.KEYWORD_ONLY else place,
            "required": parameter.default is parameter.empty,
            "default": None if parameter.default is parameter.empty else repr(parameter.default),
        }
        for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items())
    }


def _described(thing):
    if not inspect.isclass(thing):
        return {"parameters": _parameters(thing)}
    members = {name: getattr(thing, name) for name in dir(thing)}
    names = {name for name in members if not name.startswith("_")}
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing)}
    called = names | {"__init__", "__enter__", "__exit__"}
    return {
        "bases": [
            base.__name__
            for base in thing.__mro__
            if issubclass(base, Exception) and base.__module__ == "builtins"
        ],
        "attributes": sorted(names - set(dir(Exception))),
        "abstract": sorted(getattr(thing, "__abstractmethods__", ())),
        "methods": {
            name: _parameters(member)
            for name, member in members.items()
            if name in called and inspect.isfunction(member)
        },
    }


def public_names():
    return {
        f"{module.__name__}.{name}": _described(getattr(module, name))
        for module in (irsctl, irsctl.meter, irsctl.surface)
        for name in module.__all__
    }


def results():
    """Return the attributes of what a bench gives back. Where those classes live is private."""
    found = {}
    for method in irsctl.Bench.sweep, irsctl.Bench.optimize:
        result = inspect.signature(method, eval_str=True).return_annotation
        found[f"irsctl.Bench.{method.__name__}"] = {"attributes": _described(result)["attributes"]}
    return found


def commands(command=None, name="irsctl"):
    """Return each command's flags, and its arguments by their place."""
    command = command or typer.main.get_command(app)
    flags, places = {}, iter(range(100))
    for parameter in command.params:
        is_option = parameter.param_type_name == "option"
        spellings = parameter.opts + parameter.secondary_opts if is_option else [next(places)]
        flags |= {
            str(spelling): {
                "required": parameter.required,
                "default": None if parameter.default is None else str(parameter.default),
                "takes_value": not getattr(parameter, "is_flag", False),
            }
            for spelling in spellings
        }
    found = {name: flags}
    for word, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{name} {word}")
    return found


def _tables_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        return [annotation]
    return [table for part in typing.get_args(annotation) for table in _tables_in(part)]


def config_keys(table=Config, loaded=None, prefix=""):
    """Return each key, with the value that it has when it is left out."""
    loaded = load_config(_LEAST_CONFIG) if table is Config else loaded
    found = {}
    for name, field in table.model_fields.items():
        value = getattr(loaded, name, field.get_default(call_default_factory=True))
        key, required = prefix + (field.alias or name), field.is_required()
        if tables := _tables_in(field.annotation):
            found[key] = {"required": required, "default": None}
            found |= config_keys(tables[0], value, f"{key}.")
        else:
            found[key] = {"required": required, "default": None if required else value}
    return found


def snapshot():
    parts = {"names": public_names(), "commands": commands(), "config": config_keys()}
    parts["results"] = results()
    return json.loads(json.dumps(parts))


if __name__ == "__main__":
    print(json.dumps(snapshot(), separators=(",", ":")))
