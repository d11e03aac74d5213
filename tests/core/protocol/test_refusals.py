"""The released bytes of STORE_ERROR replies, and what the proxy makes of them."""

import pickle

import pytest

from distcache.clients.proxy import resp
from distcache.core.errors import Refusal, StoreKind
from distcache.core.protocol import refusals

REDIS, MEMCACHED = StoreKind.REDIS, StoreKind.MEMCACHED


@pytest.mark.parametrize(
    ("value", "store", "code", "message"),
    [
        (b"Redis refused: OOM command not allowed", REDIS, "OOM", "command not allowed"),
        (b"Redis refused: READONLY", REDIS, "READONLY", ""),
        (b"Redis refused: no code here", REDIS, "", "no code here"),
        (b"Redis refused: ERR \xff", REDIS, "ERR", "\ufffd"),
        (b"Memcached refused: object too large for cache", MEMCACHED, "", "object too large for cache"),
        (b"Memcached refused: ERROR", MEMCACHED, "", "ERROR"),
        (b"the stored value is too long", None, "", "the stored value is too long"),
        (b"", None, "", ""),
    ],
)
def test_a_refusal_is_decoded_and_encoded_without_loss(value, store, code, message):
    refusal = refusals.decode(value)
    assert (refusal.store, refusal.code, refusal.message) == (store, code, message)
    assert refusals.encode(refusal) == value


@pytest.mark.parametrize(
    ("value", "reply"),
    [
        (b"Redis refused: OOM command not allowed", b"-OOM command not allowed\r\n"),
        (b"Redis refused: ERR two\r\nlines", b"-ERR two lines\r\n"),
        (b"Redis refused: no code here", b"-ERR Redis refused: no code here\r\n"),
        (b"Memcached refused: ERROR", b"-ERR Memcached refused: ERROR\r\n"),
        (b"BUSY now", b"-BUSY now\r\n"),
        (b"full", b"-ERR full\r\n"),
    ],
)
def test_the_proxy_passes_on_an_error_code(value, reply):
    assert resp.error_reply(refusals.to_error(refusals.decode(value))) == reply


def test_the_error_has_the_whole_text_and_keeps_its_refusal_between_processes():
    error = pickle.loads(pickle.dumps(refusals.to_error(Refusal(REDIS, b"OOM full"))))
    assert (str(error), error.refusal.code) == ("Redis refused: OOM full", "OOM")
