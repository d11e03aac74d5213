import re
import traceback
from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from redis.asyncio import connection
from redis.connection import parse_url

from distcache.core import urls
from distcache.core.address import Address
from distcache.core.errors import ConfigError, StoreKind
from distcache.core.urls import check_redis_url, redacted

PLACES = [
    "redis://:{}@host:6379/2",
    "rediss://user:{}@host",
    "redis://host:6379?password={}",
    "rediss://host/1?ssl_password={}&db=1",
    "unix://:{}@/run/redis.sock",
    "unix:///run/redis.sock?password={}",
    "memcached://user:{}@host:11211",
    "redis:/:{}@host",
    ":{}@host",
]
# No message and no address above holds a Q or a 4 beside a 7, so either is a piece of the password.
passwords = st.lists(st.sampled_from(["Q", "47", *"/@#?&=:[] ", "password="]), min_size=1).map("".join)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("redis://127.0.0.1:6379/5", "redis://127.0.0.1:6379/5"),
        ("rediss://user:a/b@c@[::1]:6380?ssl_password=x", "rediss://***@[::1]:6380"),
        ("unix:///run/redis.sock?password=x", "unix:///run/redis.sock"),
        ("memcached://cache-1:11211", "memcached://cache-1:11211"),
        ("redis+sentinel://:x@a:1,[::1]/m/2?sentinel_password=y", "redis+sentinel://***@a:1,[::1]/m/2"),
        ("redis://host?password=a@b", "redis://***"),
        ("redis://user:secret", "redis://***"),
        ("secret", "***"),
    ],
)
def test_the_address_is_shown_where_it_can_be_told_from_the_password(url, shown):
    assert redacted(url) == shown


@settings(derandomize=True, deadline=None)
@given(st.sampled_from(PLACES), passwords)
def test_no_piece_of_a_password_is_printed(place, password):
    url = place.format(password)
    printed = redacted(url)
    try:
        check_redis_url(url)
    except ConfigError as error:
        printed += "".join(traceback.format_exception(error, limit=0))
    else:
        # redis-py names these in its own errors. With an option inside, the text is another, valid URL.
        if not re.search(r"\?&*password=", password):
            printed += str([parse_url(url).get(name) for name in ("host", "port", "path")])
    assert not re.search("Q|47", printed)


@pytest.mark.slow
@settings(derandomize=True, deadline=None)
@given(st.sampled_from(PLACES[:3] + PLACES[4:6]), st.text(st.characters(codec="utf-8"), min_size=1))
def test_any_password_is_accepted_once_it_is_escaped(place, password):
    check_redis_url(url := place.format(quote(password, safe="")))
    assert parse_url(url)["password"] == password


@pytest.mark.parametrize(
    "url",
    [
        "redis://host",
        "REDIS://host:6379/",
        "redis://:p w@[::1]:6379/15/\n",
        "redis://host/3?db=3&socket_timeout=0.5&socket_keepalive=True",
        "rediss://host?ssl_cert_reqs=none&ssl_ca_certs=/etc/ca.crt&ssl_check_hostname=no",
        "unix:///run/redis@main.sock?db=2",
    ],
)
def test_urls_that_redis_py_reads_rightly_pass(url):
    check_redis_url(url)
    assert parse_url(urls.with_lower_case_scheme(url))


def test_only_the_scheme_is_put_in_lower_case():
    assert urls.with_lower_case_scheme("REDIS://:Secret@Host/1") == "redis://:Secret@Host/1"


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("host:6379", "must start with redis://"),
        ("memcached://host:11211", "must start with redis://"),
        ("redis://host/db5", "database must be a number"),
        ("redis://host/1/2", "database must be a number"),
        ("redis://host/-1", "database must be a number"),
        ("redis://host/1?db=2", "different databases"),
        ("redis://host?db=", "db must be a whole number"),
        ("redis://host?db=1&db=2", "db twice"),
        ("redis://:12/34@host", "write / as %2F"),
        ("redis://:12#34@host", "# as %23"),
        ("redis://:a[b@host", "host cannot be read"),
        ("redis://:a\tb@host", "control character"),
        ("redis://:50%ab@host", "% itself as %25"),
        ("redis://host:65536", "port must be"),
        ("redis://host:0", "port must be"),
        ("redis://host?database=5", "the options are db, "),
        ("redis://host?decode_responses=False", "does not take"),
        ("redis://host?ssl_cert_reqs=none", "redis:// does not take"),
        ("rediss://host?ssl_check_hostname=off", "true or false"),
        ("unix://run/redis.sock", "write unix:///PATH"),
        ("unix://", "write unix:///PATH"),
    ],
)
def test_urls_that_redis_py_would_misread_or_refuse_are_refused(url, cause):
    with pytest.raises(ConfigError, match=re.escape(cause)):
        check_redis_url(url)


@pytest.mark.parametrize(
    ("url", "location"),
    [
        ("redis://", (StoreKind.REDIS, Address("localhost", 6379), 0)),
        ("rediss://me:secret@db:7000/5", (StoreKind.REDIS, Address("db", 7000), 5)),
        ("unix:///run/a%20b.sock?db=2", (StoreKind.REDIS, "/run/a b.sock", 2)),
        ("memcached://db:11211/", (StoreKind.MEMCACHED, Address("db", 11211), 0)),
    ],
)
def test_a_url_gives_the_kind_and_the_address_of_its_store(url, location):
    assert urls.store_location(url) == location
    assert urls.store_kind(url) is location[0]


def test_a_url_gives_the_settings_of_one_connection_that_sends_nothing_of_its_own():
    assert urls.redis_options("redis://:p%2Fw@db/3?protocol=3&client_name=x&max_connections=2") == {
        "connection_class": connection.Connection,
        "host": "db",
        "password": "p/w",
        "db": 3,
        "protocol": 2,
    }
    assert urls.redis_options("rediss://db")["connection_class"] is connection.SSLConnection


def test_a_sentinel_url_is_split_into_the_sentinels_and_what_redis_py_reads():
    store = urls.redis_store(
        "REDISS+Sentinel://me:p%2Fw,x@S1,s2:7000,[::1]:1/my%2Fmaster/3/"
        "?sentinel_username=u&sentinel_password=a%26b&wait_for_replicas=2&ssl_password=c%26d\n"
    )
    addresses = (Address("s1", 26379), Address("s2", 7000), Address("::1", 1))
    assert (store.sentinels, store.wait_for_replicas) == (
        urls.Sentinels(addresses, "my/master", "u", "a&b"),
        2,
    )
    assert store.direct(Address("::2", 9)) == "rediss://me:p%2Fw,x@[::2]:9/3/?ssl_password=c%26d"
    assert not re.search("a&b|p%2Fw", repr(store))


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("sentinel://a/m", "redis+sentinel://"),
        ("redis://a:26379,b:26379/m", "several hosts"),
        ("redis://a?sentinel_password=x", "redis:// does not take"),
        ("redis://a?wait_for_replicas=all", "wait_for_replicas must be a whole number"),
        ("redis+sentinel://a", "lacks the master's name"),
        ("redis+sentinel://a/0", "lacks the master's name"),
        ("redis+sentinel://a/0/m", "only a database's number may follow"),
        ("redis+sentinel://a/my%20master", "cannot hold a space"),
        ("redis+sentinel://a/m/1?db=2", "different databases"),
        ("redis+sentinel:///m", "Sentinel number 1 must be"),
        ("redis+sentinel://a;b/m", "only a comma between two"),
        ("redis+sentinel://a,/m", "Sentinel number 2 must be"),
        ("redis+sentinel://a,b:65536/m", "Sentinel number 2 must be"),
        ("redis+sentinel://a,[1]/m", "Sentinel number 2 must be"),
        ("redis+sentinel://a,A:26379/m", "repeats an earlier one"),
        ("redis+sentinel://:1/2@a/m", "write / as %2F"),
        ("redis+sentinel://a/m?ssl_ca_certs=x", "redis+sentinel:// does not take"),
    ],
)
def test_a_mistake_in_the_url_of_a_store_is_named(url, cause):
    with pytest.raises(ConfigError, match=re.escape(cause)):
        urls.redis_store(url)


@pytest.mark.parametrize(
    ("url", "cause"),
    [("redis+sentinel://a/m", "URL of the master"), ("redis://a?wait_for_replicas=1", "only for a server's")],
)
def test_what_only_a_store_takes_is_refused_elsewhere(url, cause):
    with pytest.raises(ConfigError, match=cause):
        urls.redis_options(url)


@settings(derandomize=True, deadline=None)
@given(
    st.sampled_from(["redis+sentinel://me:{}@a:1,b/m/2", "rediss+sentinel://a,b/m?sentinel_password={}"]),
    st.lists(st.sampled_from(["Q", "47", *"/@#?&=:[] ,", "password="]), min_size=1).map("".join),
)
def test_no_piece_of_a_password_is_printed_from_a_sentinel_url(place, password):
    printed = redacted(url := place.format(password))
    try:
        store = urls.redis_store(url)
    except ConfigError as error:
        printed += "".join(traceback.format_exception(error, limit=0))
    else:
        # With an option inside, the text is another, valid URL.
        printed += "" if re.search(r"\?&*password=", password) else repr(store)
    assert not re.search("Q|47", printed)


def test_every_password_of_a_url_is_found():
    url = "rediss+sentinel://me:a%2Fb@s:1/m?sentinel_password=c@d&ssl_password=e+f"
    assert urls.passwords(url) == {"a%2Fb", "a/b", "c@d", "e+f", "e f"}
    assert urls.passwords("redis+sentinel://s:1/m?sentinel_password=c@d") == {"c@d"}
