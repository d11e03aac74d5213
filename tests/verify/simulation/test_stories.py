"""Each story in stories/ comes true, and fails at a known step without the guard that it is about."""

from pathlib import Path

import pytest

from distcache.verify.simulation import runner, story
from distcache.verify.simulation.story import StoryError
from support import guards

pytestmark = pytest.mark.switch

STORIES = {path.stem: path.read_text() for path in sorted(Path(__file__).with_name("stories").glob("*.txt"))}
WITHOUT_ITS_GUARD = {
    "extra-copies": (guards.invalidating_extra_copies_first, "not linearizable"),
    "late-duplicate-write": (
        guards.write_deduplication,
        "'every read of k2 gives second': it has given first",
    ),
    "late-reply-on-the-fast-path": (guards.new_number_for_each_read, "'alice gets new': it has given old"),
    "late-update": (guards.version_fence, "'every read of k4 gives third': it has given second"),
    "shim-restart": (guards.purge_after_a_restart, "'alice gives up': the request has succeeded"),
    "target-loses-a-batch": (guards.chain_of_batches, "gives precious': it has given nothing"),
    "target-loses-writes-after-the-seal": (guards.clearing_an_earlier_copy, "nothing': it has given doomed"),
    "write-waits-for-invalidation": (guards.coherence, "'alice is still waiting': the request has ended"),
    "write-waits-for-the-commit": (
        guards.withholding_replies,
        "'alice is still waiting': the request has ended",
    ),
    "read-waits-for-the-commit": (guards.withholding_reads, "not linearizable"),
    "leaf-is-invalid-meanwhile": (guards.invalidating_the_leaf_on_the_way_up, "not linearizable"),
    "late-replacement": (guards.version_fence, "'every read of k4 gives third': it has given second"),
    "store-ahead-at-a-restart": (guards.holding_back_reads_before_a_purge, "not linearizable"),
    "insertion-before-the-last-purge": (guards.declining_keys_before_a_purge, "not linearizable"),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", STORIES)
def test_the_story_comes_true(name, seed):
    assert story.run(STORIES[name], runner.program, seed) is None


@pytest.mark.parametrize("name", STORIES)
def test_the_story_fails_without_its_guard(name, monkeypatch):
    assert name in WITHOUT_ITS_GUARD, "say above which guard this story is about"
    remove, message = WITHOUT_ITS_GUARD[name]
    with pytest.raises(StoryError, match=message):
        story.run(STORIES[name], remove(monkeypatch) or runner.program)


def test_a_stale_read_fails_a_story_that_does_not_look_at_it(monkeypatch):
    guards.coherence(monkeypatch)
    text = "alice sets k4 to old\nk4 is read until both its copies answer\nbob sets k4 to new\nalice reads k4"
    with pytest.raises(StoryError, match="the history of k4 is not linearizable"):
        story.run(text, runner.program)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# a comment\n\nalice sings", "line 3: 'alice sings' is not a step"),
        ("alice increments k4", "is not a step"),
        ("alice sets n28 to x", "is not a step"),
        (
            "the network holds back writes\nalice starts to delete k4\nbob starts to delete k4\n"
            "carol starts to delete k4\nevery read of k4 gives banana",
            "every client is still waiting",
        ),
        ("shim-z restarts", "line 1, 'shim-z restarts': there is no shim-z"),
        ("the old packets arrive", "the network has kept none"),
        ("alice is answered", "alice has made no request"),
        ("k4 reaches the store of c", "there is no server c"),
        ("the store of a restarts from its snapshot", "it has taken none"),
        ("k4 reaches the store of b", "it has not happened in 20 s"),
    ],
)
def test_a_mistake_in_a_story_is_named(text, message):
    with pytest.raises(StoryError, match=message):
        story.run(text, runner.program)
