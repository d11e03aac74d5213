"""Libraries at their default settings get the same results from the proxy, on four servers, as from Redis.

Each program in `libraries/` takes a Redis URL and, if it has several scenarios, the name of one. It prints a
transcript: a JSON list of `[step, result]`, in which an exception is `{"exception": type, "text": text}`. A
step that should end in an exception has a name that ends in "raises". To see a transcript, run for example

    python tests/clients/proxy/libraries/with_limits.py redis://127.0.0.1:6380/1 moving_window

A scenario expects its database to be empty, and may flush it.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
import redis

from support import labs, proxies, stores

pytestmark = pytest.mark.requires("redis-server")

LIBRARIES = Path(__file__).with_name("libraries")
INTERPRETERS = {".py": sys.executable, ".js": "node", ".rb": "ruby", ".php": "php"}


class Scenario(NamedTuple):
    program: str
    # The number of steps in its transcript.
    steps: int
    arguments: tuple[str, ...]


def scenario(program, steps, *arguments, needs=()):
    name = "-".join([Path(program).stem.removeprefix("with_"), *arguments])
    return pytest.param(Scenario(program, steps, arguments), id=name, marks=pytest.mark.requires(*needs))


WITHOUT_TAGS = [
    scenario("with_django.py", 31),
    scenario("with_django_redis.py", 61),
    scenario("with_flask_caching.py", 23),
    scenario("with_dogpile.py", 20),
    scenario("with_dogpile.py", 20, "distributed_lock"),
    scenario("with_aiocache.py", 22),
    scenario("with_limits.py", 12, "fixed_window"),
    scenario("with_limits.py", 12, "moving_window"),
    scenario("with_limits.py", 11, "reset"),
    scenario("with_redis_py.py", 51, "resp2"),
    scenario("with_redis_py.py", 51, "resp3"),
    scenario("with_node_redis.js", 32, needs=("node", "node-redis")),
    scenario("with_node_redis.js", 32, "resp3", needs=("node", "node-redis")),
    scenario("with_connect_redis.js", 14, needs=("node", "connect-redis")),
    scenario("with_keyv.js", 19, needs=("node", "keyv")),
    scenario("with_rails.rb", 28, needs=("ruby", "ruby-activesupport", "ruby-redis")),
    scenario("with_phpredis.php", 34, needs=("php", "php-redis")),
]
# These have commands or scripts whose keys must lie on one server.
WITH_TAGS = [
    scenario("with_django_redis.py", 9, "tagged"),
    scenario("with_limits.py", 12, "sliding_window_counter"),
    scenario("with_redis_py.py", 10, "tagged"),
]


@pytest.fixture(scope="module")
def proxy_without_tags(tmp_path_factory):
    with proxies.on_lab(tmp_path_factory.mktemp("libraries"), labs.FOUR_SERVERS) as (_, address):
        yield address


@pytest.fixture(scope="module")
def proxy_with_tags(tmp_path_factory):
    with proxies.on_lab(tmp_path_factory.mktemp("libraries-tags"), labs.WITH_TAGS) as (_, address):
        yield address


def transcript_of(scenario, address):
    """Run the scenario in an empty database 1, and check that it leaves database 0 alone."""
    program, url = LIBRARIES / scenario.program, f"redis://{address}/1"
    with redis.Redis(*address) as bystander, redis.Redis.from_url(url) as database:
        database.flushdb()
        bystander.set("bystander", scenario.program)
        command = [INTERPRETERS[program.suffix], program, url, *scenario.arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=240)
        assert done.returncode == 0, done.stdout + done.stderr
        assert bystander.get("bystander") == scenario.program.encode()
    return json.loads(done.stdout)


def transcript_of_redis(scenario):
    """Return the transcript on a new Redis, in which just the steps that should raise have done so."""
    with stores.redis_server() as (address, _):
        transcript = transcript_of(scenario, address)
    for name, result in transcript:
        assert (isinstance(result, dict) and "exception" in result) == name.endswith("raises"), (name, result)
    assert len(dict(transcript)) == len(transcript) == scenario.steps
    return transcript


def assert_like_redis(scenario, proxy):
    # The results are compared as JSON, since Python takes True, 1 and 1.0 for equal.
    expected, found = (
        "\n".join(map(json.dumps, transcript))
        for transcript in (transcript_of_redis(scenario), transcript_of(scenario, proxy))
    )
    assert found == expected


@pytest.mark.lab
@pytest.mark.parametrize("scenario", WITHOUT_TAGS)
def test_a_library_gets_the_same_results_as_from_redis(scenario, proxy_without_tags):
    assert_like_redis(scenario, proxy_without_tags)


@pytest.mark.lab
@pytest.mark.parametrize("scenario", WITH_TAGS)
def test_a_library_that_needs_hash_tags_gets_the_same_results_with_them(scenario, proxy_with_tags):
    assert_like_redis(scenario, proxy_with_tags)
