"""CSI messages, good and bad."""

import codecs
import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irsctl.errors import BadMessage
from irsctl.feed.csi_format import CsiMessage, decode_csi, encode_csi
from irsctl.model.channel import Size
from tests.support import oracles
from tests.support.harness import binary_csi, json_csi

H, CASCADED = (array[:3] for array in oracles.load_case("paper"))
JOINED = np.concatenate((H[..., None], CASCADED), axis=-1)
GOOD, GOOD_JSON = binary_csi(H, CASCADED), json_csi(H[0], CASCADED[0], seq=7)


def with_value(value):
    cascaded = CASCADED.copy()
    cascaded[2, 1, 17] = value
    return cascaded


def with_h(text):
    return b'{"seq": 1, "h": ' + text + GOOD_JSON[GOOD_JSON.index(b', "cascaded"') :]


BAD_MESSAGES = {
    "empty": (b"", "empty"),
    "short header": (GOOD[:20], "truncated"),
    "short body": (GOOD[:-1], "wrong size"),
    "long body": (GOOD + b"\0", "wrong size"),
    "magic": (b"IRSX" + GOOD[4:], "starts with"),
    "version": (binary_csi(H, CASCADED, version=3), "version is 3"),
    "users": (binary_csi(H, CASCADED, users=255), "users is 255"),
    "elements": (binary_csi(H, CASCADED[..., :29]), "elements is 29; expected 30"),
    "reserved": (binary_csi(H, CASCADED, reserved=1), "reserved is 1"),
    "no states": (binary_csi(H[:0], CASCADED[:0]), "states is 0"),
    "absurd count": (binary_csi(H, CASCADED, states=2**32 - 1), "states = 4294967295"),
    "NaN": (binary_csi(H, with_value(np.nan)), r"cascaded\[1\]\[17\] in state 2 is not finite"),
    "infinity": (binary_csi(H, with_value(complex(0, np.inf))), "not finite"),
    "JSON NaN": (json_csi(H[2], with_value(np.nan)[2]), "not valid JSON"),
    "JSON overflow": (with_h(b"[[1e999, 0], [0, 0]]"), "not valid JSON"),
    "JSON cut": (GOOD_JSON[:-9], "not valid JSON"),
    "JSON deep": (with_h(b"[" * 100_000 + b"]" * 100_000), "not valid JSON"),
    "JSON nested": (with_h(b"[" * 500 + b"]" * 500), r"h must be 2 \[re, im\] pairs"),
    "JSON list": (b"[1, 2]", "a JSON object"),
    "JSON ragged": (with_h(b"[[1, 2], [3]]"), "h must be"),
    "JSON text": (with_h(b'[[1, "2"], [3, 4]]'), "other than numbers"),
    "JSON boolean": (with_h(b"[[1, true], [3, null]]"), "other than numbers"),
    "JSON size": (json_csi(H[0], CASCADED[0, :, :5]), "cascaded must be 2 x 30"),
    "JSON seq": (json_csi(H[0], CASCADED[0], seq=-1), "seq must be"),
    "JSON huge seq": (json_csi(H[0], CASCADED[0], seq=2**64), "seq must be"),
    "JSON bytes": (b'{"\xff": 1}', "not valid JSON"),
}


def test_binary_form():
    wire = binary_csi(H, CASCADED, seq=2**64 - 1, time_ns=5)
    message = decode_csi(wire, Size(2, 30))
    assert message[:2] == (2**64 - 1, 5)
    assert (message.states == JOINED).all()
    assert encode_csi(message) == wire


@pytest.mark.parametrize("prefix", [b"", b"\n  ", codecs.BOM_UTF8])
def test_json_form(prefix):
    message = decode_csi(prefix + GOOD_JSON, Size(2, 30))
    assert message[:2] == (7, 0)
    assert (message.states == JOINED[:1]).all()


@pytest.mark.parametrize("name", BAD_MESSAGES)
def test_bad_messages_are_refused_with_their_cause(name):
    frame, cause = BAD_MESSAGES[name]
    with pytest.raises(BadMessage, match=cause):
        decode_csi(frame, Size(2, 30))


@pytest.mark.parametrize(("start", "mebibytes"), [(b"IRSC", 64), (b"{", 8)])
def test_oversized_messages_are_refused_unread(start, mebibytes):
    with pytest.raises(BadMessage, match=f"over the limit of {mebibytes} MiB"):
        decode_csi(start + bytes(mebibytes << 20), Size(2, 30))


@given(st.sampled_from([GOOD, GOOD_JSON]), st.integers(0, 99), st.integers(0, 9), st.binary())
def test_any_edit_gives_finite_states_or_a_refusal(frame, place, removed, inserted):
    with contextlib.suppress(BadMessage):
        states = decode_csi(frame[:place] + inserted + frame[place + removed :], Size(2, 30)).states
        assert states.shape[1:] == (2, 31)
        assert np.isfinite(states).all()


def test_values_beyond_complex64_are_not_sent_as_infinity():
    with pytest.raises(ValueError, match="beyond the range of complex64"):
        encode_csi(CsiMessage(0, 0, np.full((1, 2, 31), 1e39 + 0j)))
