"""From a configured meter to one reading per probe: settled, averaged, and tried again."""

import contextlib
import time
from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from irsctl.config import Config
from irsctl.config.explain import bad_value
from irsctl.config.meter import METERS, MeterTable
from irsctl.config.plugins import named
from irsctl.errors import ConfigError
from irsctl.meter.contract import Meter, MeterError, MeterSettings
from irsctl.meter.simulated import room_of
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.readings import LARGEST_DBM, from_dbm
from irsctl.text import counted, printable, quote

Measure = Callable[[], ArrayLike]

_LARGEST_GAIN = 1e15
_RECONNECT_S = 0.5


class Sampler:
    """Reads the configured meter, or else `measure`, whose exceptions pass through.

    Args:
        held: gives the pattern on the surface, shape (N,), for the simulated meter.

    Attributes:
        notes: doubts about the settings, for the user.
    """

    def __init__(
        self, config: Config, held: Callable[[], Patterns], measure: Measure | None = None
    ) -> None:
        if config.meter is None and measure is None:
            allowed = "a [meter] table, of which `irsctl init` writes examples"
            raise ConfigError(bad_value("meter", None, allowed))
        self._table = table = config.meter or MeterTable(driver="sim")
        self._receivers = config.system.users
        self._sent_dbm = config.csi.probe_power_dbm
        self._settings = settings = MeterSettings(
            receivers=self._receivers,
            timeout_s=table.timeout_ms / 1e3,
            options=table.options,
            subcarriers=config.system.subcarriers * config.reads_channel,
        )
        self.notes: list[str] = []
        self._connected = self._closed = False
        if measure is not None:
            self.label, self._meter = "measure()", cast(Meter, _Function(settings, measure))
        else:
            where = table.resource or " ".join(table.command[:1]) or table.driver
            self.label = f"meter {quote(where)}"
            self._meter = self._make_meter(config, settings, held)

    def take(self) -> Complex:
        """Return e, or else |e|, shape (K, F); NaN where there is none. Raises MeterError."""
        table = self._table
        time.sleep(table.settle_ms / 1e3)
        subcarriers, counts = self._settings.subcarriers, np.zeros(self._receivers, int)
        sums = np.zeros((self._receivers, subcarriers or 1), np.complex128)
        misses, answered = 0, False
        while counts.min() < table.average and misses <= table.retries:
            try:
                values, answered = self._read(), True
            except MeterError as error:
                self._disconnect()
                if self._closed or (misses == table.retries and not answered):
                    raise MeterError(f"{self.label}: {error}") from None
                time.sleep(_RECONNECT_S * misses)
                values = np.full(sums.shape, np.nan)
            heard = (np.abs(values) <= (_LARGEST_GAIN if subcarriers else LARGEST_DBM)).all(axis=1)
            sums[heard] += values[heard] if subcarriers else 10 ** (values[heard] / 10)
            counts += heard
            misses += not heard.all()
        mean = sums * np.where(counts > 0, 1 / np.maximum(counts, 1), np.nan)[:, None]
        if not subcarriers:
            return from_dbm(10 * np.log10(mean[:, 0].real) + table.offset_db, self._sent_dbm)
        return np.asarray(mean * 10 ** (table.offset_db / 20))

    def connect(self) -> None:
        """Open the meter before its first reading. Raises MeterError, after the usual retries."""
        try:
            self._connect()
        except MeterError:
            self._disconnect()
            self.take()

    def identity(self) -> dict[str, str | None]:
        """Return what is read, and what an instrument says that it is, if it does."""
        answer, identify = None, getattr(self._meter, "identify", None)
        if identify and self._connected:
            try:
                answer = identify()
            except MeterError:  # not every instrument knows the query
                self._disconnect()
        return {"meter": self.label, "identity": answer}

    def close(self) -> None:
        """Another thread may call it, and a reading that this ends is not tried again."""
        self._closed = True
        self._disconnect()

    def _disconnect(self) -> None:
        self._connected = False
        self._meter.close()

    def _connect(self) -> None:
        if not self._connected:
            self._meter.connect()
            self._connected = True

    def _read(self) -> Real | Complex:
        self._connect()
        answer = self._meter.read()
        if self._settings.subcarriers:
            return self._as_channel(answer)
        try:
            if np.iscomplexobj(answer):
                raise TypeError
            power_dbm = np.asarray(answer, np.float64).ravel()
        except (TypeError, ValueError):
            raise MeterError(f"it gave {quote(answer)}; expected powers in dBm") from None
        if len(power_dbm) != self._receivers:
            found = f"{counted(len(power_dbm), 'number')}, {quote(power_dbm.tolist())}"
            raise MeterError(f"it gave {found}, but system.users is {self._receivers}")
        return power_dbm[:, None]

    def _as_channel(self, answer: ArrayLike) -> Complex:
        users, subcarriers = shape = self._receivers, self._settings.subcarriers
        try:
            values = np.array(answer, np.complex128, order="C")
        except (TypeError, ValueError):
            raise MeterError(f"it gave {quote(answer)}; expected complex gains") from None
        if answer is None or np.isnan(values).all():
            return np.full(shape, np.nan, np.complex128)
        if not np.iscomplexobj(answer):
            if values.size != 2 * users * subcarriers or values.shape[1:] == (subcarriers,) != (2,):
                raise MeterError(
                    f"it gave {values.size} numbers; expected {2 * users * subcarriers}: a real "
                    f"and an imaginary part for each of system.subcarriers = {subcarriers}, "
                    f"for each of system.users = {users}"
                )
            values = values.real.ravel().copy().view(np.complex128)
        if values.squeeze().shape not in (tuple(n for n in shape if n > 1), (users * subcarriers,)):
            raise MeterError(f"it gave gains of shape {values.shape}; expected {shape}")
        return values.reshape(shape)

    def _make_meter(
        self, config: Config, settings: MeterSettings, held: Callable[[], Patterns]
    ) -> Meter:
        table = self._table
        match table.driver:
            case "scpi":
                from irsctl.meter.scpi import ScpiMeter, reads_old_sweep

                if reads_old_sweep(table.query):
                    self.notes.append(
                        "meter.query starts no sweep, so a reading may be of an earlier pattern; "
                        'put "INIT;*WAI;:" before it, and "INIT:CONT OFF" in meter.setup'
                    )
                return ScpiMeter(settings, table)
            case "iq":
                from irsctl.meter.iq import IqMeter

                return IqMeter(settings, table)
            case "command":
                from irsctl.meter.command import CommandMeter

                return CommandMeter(settings, table)
            case "sim":
                room = room_of(config)
                if config.surface.driver != "sim":
                    self.notes.append('the readings are simulated, as meter.driver is "sim"')
                read = room.trace if config.reads_channel else room.power_dbm
                return _Function(settings, lambda: read(room.reflection[held()]))
        return _Guarded(settings, cast(Meter, METERS.load(table.driver, Meter, settings)))


class _Function(Meter):
    def __init__(self, settings: MeterSettings, measure: Measure) -> None:
        super().__init__(settings)
        self._measure = measure

    def read(self) -> ArrayLike:
        return self._measure()


class _Guarded(Meter):
    """Another package's meter, whose slips must not end the daemon."""

    def __init__(self, settings: MeterSettings, meter: Meter) -> None:
        super().__init__(settings)
        self._meter = meter

    def connect(self) -> None:
        self._call(self._meter.connect)

    def read(self) -> ArrayLike:
        return cast(ArrayLike, self._call(self._meter.read))

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._meter.close()

    def _call(self, step: Callable[[], object]) -> object:
        try:
            return step()
        except Exception as error:
            cause = str(error) if isinstance(error, MeterError) else named(error)
            raise MeterError(printable(cause)) from None
