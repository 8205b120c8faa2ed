"""A recording whose per-state decisions over a band came from an earlier method."""

import gzip
import io

from irsctl.storage.records import PREAMBLE, Framer, FrameReader
from tests.support.harness import call_irsctl
from tests.support.recorded import VERSION_2


def test_it_replays_to_the_stored_decisions_and_says_so(tmp_path):
    source = VERSION_2 / "recordings" / "band.irsrec"
    data, framer = source.read_bytes(), Framer()
    records = (
        framer.frame(
            kind, payload.replace(b'"constraints":"average"', b'"constraints":"per-state"')
        )
        for kind, payload in FrameReader(io.BytesIO(data))
    )
    (path := tmp_path / "old.irsrec").write_bytes(data[: len(PREAMBLE)] + b"".join(records))
    result = call_irsctl("replay", path)
    assert result.returncode == 0, result.stderr
    assert "not recomputed, as version 2 shared a band out per state" in result.stderr
    published = gzip.decompress(source.with_suffix(".jsonl.gz").read_bytes()).decode()
    assert result.stdout.splitlines() == published.splitlines()
