"""The proxy has no transactions, so nothing of one may be applied."""

import pytest
import redis

from distcache.clients.proxy import resp
from support.proxies import Raw


@pytest.mark.parametrize("pipelined", [True, False])
@pytest.mark.parametrize(
    ("end", "answer"), [("EXEC", b"-EXECABORT "), ("discard", resp.OK), ("RESET", b"+RESET")]
)
def test_nothing_behind_a_refused_multi_is_run(proxy, pipelined, end, answer):
    behind = [("INCR", "tx"), ("GET", "tx"), ("GET", "tx"), ("MULTI",), ("HELLO", 3), ("DEL", "tx")]
    commands = [("SET", "tx", 1), ("GET", "tx"), ("multi",), *behind, (end,), ("INCR", "tx")]
    with Raw(proxy) as ask:
        _, before, multi, *refused, ended, after = (
            ask.pipeline(commands) if pipelined else [ask(*words) for words in commands]
        )
    assert multi.startswith(b"-ERR DistCache has no transactions") and ended.startswith(answer)
    assert all(reply.startswith(b"-ERR not run") for reply in refused)
    assert (before, after) == (resp.bulk(b"1"), b":2\r\n")


def test_the_other_commands_of_transactions(proxy):
    with Raw(proxy) as ask, Raw(proxy) as other:
        assert ask("EXEC") == b"-ERR EXEC without MULTI\r\n"
        assert ask("DISCARD") == b"-ERR DISCARD without MULTI\r\n"
        assert ask("MULTI", "x") == b"-ERR wrong number of arguments for 'multi' command\r\n"
        assert b"no key is watched" in ask("WATCH", "k") and ask("UNWATCH") == resp.OK
        ask("MULTI")
        assert other("PING") == b"+PONG\r\n"
        assert ask("QUIT") == resp.OK and ask.file.read() == b""


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py_raises_and_stays_in_step(proxy, protocol):
    with redis.Redis(*proxy, protocol=protocol, max_connections=1, socket_timeout=60) as cache:
        cache.set("tx:py", 1)
        with pytest.raises(redis.ResponseError, match=r"transaction=False"):
            cache.pipeline().incr("tx:py").get("tx:py").execute()
        with pytest.raises(redis.ResponseError, match="WATCH is refused"):
            cache.transaction(lambda pipeline: pipeline.incr("tx:py"), "tx:py")
        assert cache.incr("tx:py") == 2
