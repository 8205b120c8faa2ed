"""An instrument that speaks SCPI, through PyVISA."""

import contextlib
import os
import re
from collections.abc import Iterator

import pyvisa
from pyvisa.constants import StatusCode
from pyvisa.resources import MessageBasedResource

from irsctl.config.explain import bad_value
from irsctl.config.meter import MeterTable
from irsctl.errors import ConfigError
from irsctl.meter.contract import Meter, MeterError, MeterSettings, numbers_in
from irsctl.text import printable, quote

_MOST_BLANKS = 4096
_MOST_STRAY_ANSWERS = 100
_ERROR_QUERY = re.compile(r"SYST(EM)?:ERR", re.IGNORECASE)
_NO_ERROR = re.compile(r"\s*[+-]?0+\b")


class ScpiMeter(Meter):
    """SCPI's answers carry no number, so a late one would pass for the next, and so on for ever.

    A bus with a device clear drops what is owed. A socket or a serial line may still deliver it,
    even after reopening, so there the first reading after a fault waits until the line has been
    quiet for a whole time-out, and takes the last answer.
    """

    def __init__(self, settings: MeterSettings, table: MeterTable) -> None:
        super().__init__(settings)
        self._table, self._timeout_ms = table, settings.timeout_s * 1e3
        self._library = os.environ.get("PYVISA_LIBRARY") or "@py"
        if self._library == "@py":  # a vendor's library also knows aliases
            try:
                pyvisa.rname.parse_resource_name(table.resource)
            except (ValueError, IndexError):
                allowed = str(MeterTable.model_fields["resource"].description)
                raise ConfigError(bad_value("meter.resource", table.resource, allowed)) from None
        self._is_stream = bool(re.search(r"^ASRL|::SOCKET$", table.resource, re.IGNORECASE))
        self._instrument: MessageBasedResource | None = None
        self._owes_answer = False

    def connect(self) -> None:
        table = self._table
        with _translating("opening it"):
            instrument = pyvisa.ResourceManager(self._library).open_resource(
                table.resource,
                open_timeout=round(self._timeout_ms),
                timeout=self._timeout_ms,
                read_termination=table.termination[-1],
                write_termination=table.termination,
            )
            assert isinstance(instrument, MessageBasedResource)
            self._instrument = instrument
        if not self._is_stream:
            with contextlib.suppress(Exception):  # not every back end can
                instrument.clear()
        for command in table.setup:
            with _translating(quote(command)):
                if "?" not in command:
                    instrument.write(command)
                    continue
                answer = self._ask(instrument, command)
            if _ERROR_QUERY.search(command) and not _NO_ERROR.match(answer):
                raise MeterError(f"after meter.setup, the instrument reports {printable(answer)}")

    def read(self) -> list[float]:
        assert self._instrument is not None
        with _translating(quote(query := self._table.query)):
            answer = self._ask(self._instrument, query)
        # One line answers all the queries of a line, and *OPC? only says that the sweep is over.
        asked, parts = [part for part in query.split(";") if "?" in part], answer.split(";")
        if len(asked) == len(parts) > 1:
            pairs = zip(asked, parts, strict=True)
            answer = ",".join(part for question, part in pairs if "*OPC?" not in question.upper())
        elif len(asked) > 1 and "*OPC?" in query.upper():
            self._owes_answer = True
            remedy = "write *WAI for *OPC?"
            raise MeterError(f"{len(asked)} queries got the answer {quote(answer)}; {remedy}")
        return numbers_in(_without_header(answer), self.settings)

    def identify(self) -> str:
        assert self._instrument is not None
        with _translating(quote("*IDN?")):
            return printable(self._ask(self._instrument, "*IDN?").strip()[:200])

    def close(self) -> None:
        instrument, self._instrument = self._instrument, None
        if instrument is not None:
            with contextlib.suppress(Exception):
                instrument.close()

    def _ask(self, instrument: MessageBasedResource, query: str) -> str:
        doubtful = self._is_stream and (self._owes_answer or self._has_spoken(instrument))
        self._owes_answer = True
        instrument.write(query)
        answer = _next_line(instrument, self.settings)
        if doubtful:
            with _until_timeout():
                for _ in range(_MOST_STRAY_ANSWERS):
                    answer = _next_line(instrument, self.settings)
                raise MeterError("the instrument keeps sending without being asked")
        self._owes_answer = False
        return answer

    def _has_spoken(self, instrument: MessageBasedResource) -> bool:
        """Return whether something came unasked, such as a greeting or a second answer."""
        instrument.timeout = 0
        try:
            with _until_timeout():
                return any(instrument.read_bytes(1).strip() for _ in range(_MOST_BLANKS))
            return False
        finally:
            instrument.timeout = self._timeout_ms


def _without_header(answer: str) -> str:
    """Some analysers put a block's length, as in #41102, before numbers that are text."""
    return answer[2 + int(answer[1]) :] if re.match("#[1-9][0-9]", answer) else answer


def _next_line(instrument: MessageBasedResource, settings: MeterSettings) -> str:
    for _ in range(_MOST_STRAY_ANSWERS):
        line = instrument.read_bytes(most := settings.longest_answer, break_on_termchar=True)
        if len(line) >= most:
            raise MeterError(f"the answer is over {most} bytes; expected {settings.expected}")
        if line.strip():
            return line.decode(errors="replace").strip()
    return ""


@contextlib.contextmanager
def _until_timeout() -> Iterator[None]:
    try:
        yield
    except pyvisa.VisaIOError as error:
        if error.error_code != StatusCode.error_timeout:
            raise


@contextlib.contextmanager
def _translating(step: str) -> Iterator[None]:
    try:
        yield
    except MeterError:
        raise
    except Exception as error:  # PyVISA's back ends raise every kind, down to plain Exception
        if getattr(error, "error_code", None) == StatusCode.error_timeout:
            remedy = "check the connection, the command and meter.timeout_ms"
            raise MeterError(f"{step} got no answer in time; {remedy}") from None
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        raise MeterError(printable(f"{step} failed: {cause}")) from None


def reads_old_sweep(query: str) -> bool:
    """Return whether a query only fetches a result, and starts no measurement."""
    starts = re.search(r"INIT(IATE)?[0-9]?(:IMM\w*)?\s*;|\*TRG|READ|MEAS", query, re.IGNORECASE)
    return not starts and bool(re.search("FETC|CALC|TRAC", query, re.IGNORECASE))
