"""Drivers by name, for boards and meters alike: our own, and other packages' entry points."""

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

from irsctl.config.table import Conflict
from irsctl.errors import ConfigError
from irsctl.text import printable, quote

if TYPE_CHECKING:
    from importlib.metadata import EntryPoints

ANOTHER_PACKAGE = "a driver from another package"


class Drivers(NamedTuple):
    """`table` is the one whose `driver` key chooses among them, and `group` the entry points'."""

    table: str
    group: str
    built_in: Collection[str]

    def installed(self) -> "EntryPoints":
        from importlib.metadata import entry_points  # slow, and rarely needed

        return entry_points(group=self.group)

    def choices(self) -> str:
        names = dict.fromkeys([*self.built_in, *sorted(self.installed().names)])
        return " or ".join(f'"{name}"' for name in names)

    def kind_of(self, name: str) -> str:
        """Return the name of a built-in driver, or ANOTHER_PACKAGE. Raises Conflict."""
        if name in self.built_in:
            return name
        if name not in self.installed().names:
            raise Conflict("driver", name, self.choices())
        return ANOTHER_PACKAGE

    def load(self, name: str, contract: type, settings: object) -> object:
        """Return another package's driver, which is a `contract`. Raises ConfigError."""
        unusable = f"{self.table}.driver = {quote(name)} cannot be used"
        found = {entry.value: entry for entry in self.installed().select(name=name)}
        if len(found) != 1:
            claims = printable(" and ".join(found))
            raise ConfigError(f"{unusable}: {claims} have the same name; uninstall all but one")
        ((source, entry),) = found.items()
        try:
            driver = entry.load()(settings)
        except Exception as error:
            raise ConfigError(printable(f"{unusable}: {source} raised {named(error)}")) from None
        if not isinstance(driver, contract):
            public_name = f"irsctl.{self.table}.{contract.__name__}"
            raise ConfigError(printable(f"{unusable}: {source} is not an {public_name}"))
        return driver


def named(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
