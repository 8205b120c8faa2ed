"""Drivers from other packages, whose slips must neither end the daemon nor confirm a pattern."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from irsctl.config.boards import installed_drivers
from irsctl.errors import ConfigError
from irsctl.model.channel import Patterns
from irsctl.surface.driver import BuiltInDriver, Driver, DriverSettings, LinkError
from irsctl.text import printable, quote


def load_plugin(name: str, settings: DriverSettings) -> BuiltInDriver:
    unusable = f"surface.driver = {quote(name)} cannot be used"
    found = {entry.value: entry for entry in installed_drivers().select(name=name)}
    if len(found) != 1:
        claims = printable(" and ".join(found))
        raise ConfigError(f"{unusable}: {claims} have the same name; uninstall all but one")
    ((source, entry),) = found.items()
    try:
        driver = entry.load()(settings)
    except Exception as error:
        raise ConfigError(printable(f"{unusable}: {source} raised {_name(error)}")) from None
    if not isinstance(driver, Driver):
        raise ConfigError(printable(f"{unusable}: {source} is not an irsctl.surface.Driver"))
    return _Guarded(settings, driver)


def _name(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


class _Guarded(BuiltInDriver):
    """Turns any exception into a LinkError, and hands out only copies of patterns."""

    def __init__(self, settings: DriverSettings, driver: Driver) -> None:
        super().__init__(settings)
        self._driver, self.wire_s = driver, driver.wire_s

    def connect(self) -> None:
        self._do(self._driver.connect)

    def show(self, pattern: Patterns) -> None:
        self._do(self._driver.show, pattern.copy())

    def check(self, pattern: Patterns) -> None:
        self._do(self._driver.check, pattern.copy())

    def listen(self) -> None:
        self._do(self._driver.listen)

    def store(self, pattern: Patterns) -> bool:
        return self._call(self._driver.store, pattern.copy()) is True

    def read(self) -> Patterns | None:
        held = self._call(self._driver.read)
        if held is None:
            return None
        elements, states = self.settings.elements, 1 << self.settings.bits
        if np.shape(held) != (elements,) or not np.isin(held, range(states)).all():
            raise LinkError(f"the driver's read() must give {elements} states below {states}")
        return np.asarray(held, np.uint8)

    def describe(self) -> dict[str, str]:
        facts = self._call(lambda: dict(self._driver.describe()))
        return {str(key): str(value) for key, value in facts.items()}

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._driver.close()

    def _do(self, step: Callable[..., object], *arguments: Patterns) -> None:
        # A driver that returned False for "no acknowledgement" would otherwise be believed.
        if (result := self._call(step, *arguments)) is not None:
            raise LinkError(
                f"the driver's {step.__name__}() returned {quote(result)}; "
                "it must return None, or raise LinkError"
            )

    def _call(self, step: Callable[..., object], *arguments: Patterns) -> Any:
        try:
            return step(*arguments)
        except LinkError:
            raise
        except Exception as error:
            self.close()
            raise LinkError(_name(error)) from None
        finally:
            self.bad_frames = int(self._driver.bad_frames)
