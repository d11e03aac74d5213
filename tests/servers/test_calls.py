"""How the shim's logic keeps the keys of a call coherent, and what it refuses."""

import random
from dataclasses import replace

import pytest

from distcache.core.protocol import calls, wire
from distcache.core.protocol.calls import Call, Flag, Verdict
from distcache.core.protocol.keys import BUCKETS, digest_of, server_bucket, tagged_digest_of
from distcache.core.protocol.messages import RefusedError
from distcache.core.protocol.wire import Op, Status
from distcache.servers import watches
from support.shim_logic import CONFIG, LEAF, TWO_PHASE, Rig, entry_of, ops, refusal

each_protocol = pytest.mark.parametrize("config", [CONFIG, TWO_PHASE], ids=lambda config: config.coherence)


def replies(datagrams):
    return [calls.unpack_reply(wire.decode(each).value) for each in datagrams if each[1] == Op.REPLY]


@each_protocol
def test_a_write_of_several_keys_reaches_the_store_only_once_all_their_copies_are_invalid(config):
    rig = Rig(config)
    rig.cache(b"a")
    rig.cache(b"b")
    first, second = rig.call("set a 1", "set b 1", "set uncached 1")
    assert ops([first, second]) == [Op.INVALIDATE] * 2
    assert rig.acknowledge(first) == [] and rig.data == {}
    assert sorted(ops(rig.acknowledge(second))) == [Op.REPLY, Op.UPDATE, Op.UPDATE]
    assert len(rig.data) == 3


@each_protocol
def test_a_key_that_is_cached_while_a_call_waits_is_not_filled_before_the_call(config):
    rig = Rig(config)
    rig.cache(b"a")
    rig.request(Op.GET, b"late")
    invalidation = rig.call("set a 1", "set late 1")
    rig.shim.register(LEAF, 128, [entry_of(b"late")])
    assert rig.sent() == []
    assert sorted(ops(rig.acknowledge(*invalidation))) == [Op.REPLY, Op.UPDATE, Op.UPDATE]


def test_a_call_does_not_show_a_write_while_a_copy_lacks_it():
    rig = Rig()
    rig.cache(b"a")
    replacement = rig.request(Op.SET, b"a", b"new")
    assert rig.call("get a", "get b") == [] and rig.call("set c 1", "get a") == []
    assert b"c" not in rig.data
    sent = rig.acknowledge(*replacement)
    sent = [each for each in sent + rig.acknowledge(*sent[1:]) if each[1] == Op.REPLY]
    assert replies(sent[1:]) == [(Verdict.DONE, [b"new", b""]), (Verdict.DONE, [b"1", b"new"])]


def test_a_script_does_not_show_an_undeclared_key_while_a_copy_lacks_its_value():
    rig = Rig()
    rig.cache(b"a")
    replacement = rig.request(Op.SET, b"a", b"new")
    assert rig.call("eval_ro get:a 0 0") == []
    sent = rig.acknowledge(*replacement)
    assert replies(rig.acknowledge(*sent[1:]) + sent[1:]) == [(Verdict.DONE, [b"new"])]
    assert not rig.shim.coherence.behind_store


def test_a_script_waits_for_the_purge_after_a_restart_since_it_may_read_any_key():
    assert "drop this server's keys" in refusal(Rig(purged=False).call("eval_ro get:a 0 0"))


@each_protocol
def test_a_read_behind_a_scripts_undeclared_write_waits_until_no_copy_has_the_old_value(config):
    rig = Rig(config)
    rig.cache(b"a")
    rig.send_call("eval set:a:new 0 0")
    rig.send(Op.GET, b"a")
    rig.send_call("get a", "get b")
    rig.send(Op.GET, b"other")
    sent = rig.sent()
    assert [wire.decode(each).sequence for each in sent if each[1] == Op.REPLY] == [rig.sequence]
    answered = rig.acknowledge(*(each for each in sent if each[1] == Op.INVALIDATE))
    assert [wire.decode(each).value.endswith(b"new") for each in answered if each[1] == Op.REPLY] == [
        True
    ] * 3


@each_protocol
def test_such_a_read_is_refused_if_a_switch_stays_silent(config):
    rig = Rig(config)
    rig.cache(b"a")
    rig.send_call("eval set:a:new 0 0")
    rig.request(Op.GET, b"a")
    statuses = [wire.decode(each).status for each in rig.wait(2.5) if each[1] == Op.REPLY]
    assert statuses == [Status.RETRY, Status.UNKNOWN]


def test_a_reply_that_two_scripts_hold_back_is_refused_if_the_switches_fail_the_first():
    rig = Rig()
    rig.cache(b"a")
    rig.cache(b"b")
    rig.call("eval set:a:new 0 0")
    rig.now = 1.0
    rig.send_call("eval set:b:new 0 0")
    sent = rig.call("eval_ro get:a 0 0") + rig.call("get c", "get d") + rig.wait(1.5)
    sent += rig.acknowledge(*(each for each in sent if wire.decode(each).digest == digest_of(b"b")))
    last = [each for each in sent if each[1] == Op.REPLY and wire.decode(each).sequence == rig.sequence]
    assert "does not answer" in refusal(last)


@pytest.mark.parametrize(("written", "verdict"), [("a", Verdict.ABORTED), ("b", Verdict.DONE)])
def test_a_watched_call_learns_what_the_scripts_before_it_have_written(written, verdict):
    rig = Rig()
    ((_, [token]),) = replies(rig.call("watch a"))
    rig.send_call(f"eval set:{written}:1 0 0")
    rig.send_call("set c 1", watched=[(b"a", token)])
    # A later script does not overtake it.
    rig.send_call("eval set:a:2 0 0")
    assert [each for each, _ in replies(rig.sent())] == [Verdict.DONE, verdict, Verdict.DONE]
    assert (b"c" in rig.data) == (verdict is Verdict.DONE)


def test_calls_that_need_no_invalidation_cause_none():
    rig = Rig()
    rig.cache(b"a")
    assert ops(rig.call("get a", "set b 1")) == [Op.REPLY]
    assert ops(rig.call("set a 1")) == [Op.REPLACE]


@each_protocol
def test_a_call_whose_invalidation_is_stuck_is_refused_and_not_applied(config):
    rig = Rig(config)
    rig.cache(b"a")
    rig.call("set a 1", "set b 1")
    assert "does not answer" in refusal([each for each in rig.wait(2.5) if each[1] == Op.REPLY])
    assert rig.data == {}


def test_a_call_that_waits_is_refused_when_the_store_is_lost():
    rig = Rig()
    rig.cache(b"a")
    rig.call("set a 1", "set b 1")
    rig.shim.store_lost("it is gone", 0.0)
    assert refusal(rig.sent()) and rig.data == {}


def test_a_call_with_a_key_of_another_server_runs_none_of_its_commands():
    rig = Rig(replace(CONFIG, buckets=sorted(set(range(BUCKETS)) - {server_bucket(digest_of(b"far"))})))
    assert replies(rig.call("get near", "get far")) == [(Verdict.ELSEWHERE, [])]
    rig.call("set near 1", "set far 1")
    assert rig.data == {}


@pytest.mark.parametrize(
    "command",
    [
        "select 1",
        "flushall",
        "move k 1",
        "copy k l db 1",
        "subscribe news",
        "script flush",
        "eval x 0 16",
        "nonsense k",
        "hset __distcache__:1:client:0 f v",
        "rename k __distcache__:1:intact",
    ],
)
def test_a_call_cannot_leave_the_users_keys(command):
    call = Call([command.encode().split()])
    assert refusal(Rig().request(call.op, b"k", call.pack()), Status.INVALID)


def test_a_write_cannot_pass_for_a_read_nor_an_admin_command_hide_among_others():
    write, hidden = Call([[b"del", b"k"]]), Call([[b"get", b"k"], [b"config", b"set", b"dir", b"."]])
    assert refusal(Rig().request(Op.READ_CALL, b"k", write.pack()), Status.INVALID)
    assert refusal(Rig().request(hidden.op, b"k", hidden.pack()), Status.INVALID)


@pytest.mark.parametrize(
    ("command", "flags"),
    [("scan 0", Flag.CHECK), ("watch k", Flag.CHECK), ("info", Flag.CHECK), ("del k", Flag.EACH_SERVER)],
)
def test_a_flag_is_refused_on_a_command_that_it_is_not_for(command, flags):
    call = Call([command.encode().split()], flags)
    assert refusal(Rig().request(call.op, b"k", call.pack()), Status.INVALID)


@pytest.mark.parametrize("command", ["config get requirepass", "debug segfault", "function flush", "info"])
def test_admin_commands_need_the_shims_consent(command):
    call = Call([command.encode().split()])
    assert "admin_commands" in refusal(Rig().request(call.op, b"", call.pack()), Status.STORE_ERROR)


def test_no_damage_to_a_call_breaks_the_shim():
    rng, rig = random.Random(1), Rig()
    whole = Call([[b"get", b"a"], [b"get", b"b"]], Flag.TRANSACTION).pack()
    for _ in range(3000):
        damaged = bytearray(whole[: rng.randint(1, 2 * len(whole))])
        damaged[rng.randrange(len(damaged))] = rng.choice((0, 1, 2, 255, rng.randrange(256)))
        assert len(rig.request(Op.READ_CALL, b"a", bytes(damaged))) == 1


@pytest.mark.parametrize("hash_tags", [False, True])
def test_a_digest_of_the_other_kind_is_refused_as_such(hash_tags):
    rig, key = Rig(replace(CONFIG, hash_tags=hash_tags)), b"{user}:name"
    digest = digest_of(key) if hash_tags else tagged_digest_of(key)
    rig.shim.receive(wire.request(Op.SET, 1, 1, digest, key, b"v"), 0.0)
    assert "hash tags" in refusal(rig.sent(), Status.WRONG_DIGEST)
    with pytest.raises(RefusedError, match="hash_tags cannot be changed"):
        rig.shim.check(replace(CONFIG, hash_tags=not hash_tags))


def test_a_tag_decides_only_the_server_and_is_read_as_in_redis_cluster():
    tagged = [tagged_digest_of(key) for key in (b"{t}a", b"b{t}", b"{t}{u}", b"}{t}}")]
    assert {*map(server_bucket, tagged)} == {server_bucket(digest_of(b"t"))}
    assert len({digest[2:] for digest in tagged}) == 4
    for key in (b"plain", b"{}{t}", b"{t", b"t}"):
        assert tagged_digest_of(key) == digest_of(key)


def test_a_stamp_holds_until_the_key_is_written_or_drops_out(monkeypatch):
    monkeypatch.setattr(watches, "MAX_WATCHED", 4)
    table = watches.Watches(b"this shim")
    early = table.watch([b"a", b"b"])
    table.note_written([b"a"])
    late = table.watch([b"a"])
    assert [table.is_unchanged(*each) for each in ((b"a", early), (b"a", late), (b"b", early))] == [
        False,
        True,
        True,
    ]
    assert not table.is_unchanged(b"b", watches.Watches(b"another").watch([b"b"]))
    table.watch([b"c", b"d", b"e"])
    assert not table.is_unchanged(b"b", early) and len(table.unchanged_since) <= 4
