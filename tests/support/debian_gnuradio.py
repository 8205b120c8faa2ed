"""Debian's GNU Radio, and its Python. With NEEDS_GNURADIO set, its tests are never skipped."""

import os
from pathlib import Path

import pytest

GNURADIO_PYTHON = "/usr/bin/python3"
needs_gnuradio = pytest.mark.skipif(
    not Path("/usr/lib/python3/dist-packages/gnuradio").exists()
    and "NEEDS_GNURADIO" not in os.environ,
    reason="needs: apt-get install --no-install-recommends gnuradio",
)
