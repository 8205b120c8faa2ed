"""Drivers from other packages, whose slips must neither end the daemon nor confirm a pattern."""

import contextlib
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from irsctl.config.boards import DRIVERS
from irsctl.config.plugins import named
from irsctl.model.channel import Patterns
from irsctl.surface.driver import BuiltInDriver, Driver, DriverSettings, LinkError
from irsctl.text import quote


def load_plugin(name: str, settings: DriverSettings) -> BuiltInDriver:
    return _Guarded(settings, cast(Driver, DRIVERS.load(name, Driver, settings)))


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
            raise LinkError(named(error)) from None
        finally:
            self.bad_frames = int(self._driver.bad_frames)
