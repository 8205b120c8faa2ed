"""The header that a stream sink puts before its samples under pass_tags.

The layout is that of gr-zeromq/lib/tag_headers.cc in GNU Radio.
"""

import struct

from irsctl.config.sockets import Release
from irsctl.errors import BadMessage
from irsctl.feed.gnuradio.pmt import PmtReader

_START = b"\xf0\x5f\x01"  # magic and version
_HEADER = struct.Struct("<3xQQ")
_TAG_INDEX_BYTES = 8
_PMTS_PER_TAG = 3  # key, value and source


def split_tag_header(frame: bytes, release: Release) -> tuple[int, bytes]:
    """Return the stream index of the frame's first item, and its samples."""
    if not frame.startswith(_START) or len(frame) < _HEADER.size:
        raise BadMessage(
            f"starts with {frame[:8]!r}; expected a tag header, as csi.pass_tags is true"
        )
    index, tags = _HEADER.unpack_from(frame)
    reader = PmtReader(frame, release, _HEADER.size)
    for _ in range(tags):  # a tag has no length field
        reader.take(_TAG_INDEX_BYTES)
        for _ in range(_PMTS_PER_TAG):
            reader.read()
    return index, frame[reader.position :]


def has_tag_header(frame: bytes) -> bool:
    """Tell a header from bare samples, which may start with the same three bytes."""
    if not frame.startswith(_START) or len(frame) < _HEADER.size:
        return False
    tags: int = _HEADER.unpack_from(frame)[1]
    return 0 < tags < len(frame) or (tags == 0 and (len(frame) - _HEADER.size) % 8 == 0)
