# Rails's RedisCacheStore. tests/clients/proxy/test_libraries.py describes a transcript.
require "json"
require "logger"
require "stringio"
require "active_support"
require "active_support/cache"
require "active_support/cache/redis_cache_store"
require "active_support/core_ext/numeric/time"

# Enough keys that every server has some.
MANY = (0...40).to_h { |number| [format("many:%02d", number), number] }
# A value that is too long for a switch, and for one datagram, even when Rails has compressed it.
LONG = Random.new(1).bytes(30_000)
STEPS = []
OBSERVER = Redis.new(url: ARGV.fetch(0))
# The store logs Redis's errors and goes on, so a step that logs one counts as failed.
LOG = StringIO.new
ActiveSupport::Cache::Store.logger = Logger.new(LOG, level: :error, formatter: ->(*, text) { "#{text}\n" })

def step(name)
  LOG.reopen(+"")
  result = yield
  STEPS << [name, LOG.string.empty? ? result : { exception: "logged", text: LOG.string }]
rescue StandardError => error
  STEPS << [name, { exception: error.class.name, text: error.message }]
end

def store(**options)
  ActiveSupport::Cache::RedisCacheStore.new(url: ARGV.fetch(0), **options)
end

# Returns whether the block comes true within ten seconds.
def soon
  deadline = Time.now + 10
  sleep 0.02 until (met = yield) || Time.now > deadline
  met
end

# Returns the time to live rounded up, so that it does not depend on how long the steps take.
def ttl(key)
  seconds = OBSERVER.ttl(key)
  seconds.positive? ? seconds.ceil(-2) : seconds
end

cache = store
named = store(namespace: "app")

step("read a missing key") { cache.read("a") }
step("write") { [cache.write("a", { list: [1, nil] }), cache.read("a"), ttl("a")] }
step("write a long value") { [cache.write("long", LONG), cache.read("long") == LONG] }
step("write with a long key") { [cache.write("k" * 2000, 1), cache.read("k" * 2000), cache.delete("k" * 2000)] }
step("write with expires_in") { [cache.write("b", 1, expires_in: 1000), ttl("b")] }
step("write unless_exist") { [1, 2].map { |value| cache.write("c", value, unless_exist: true) } << cache.read("c") }
step("versions") { [cache.write("v", 1, version: 1), cache.read("v", version: 1), cache.read("v", version: 2)] }
step("exist?") { [cache.exist?("a"), cache.exist?("missing")] }
step("fetch") { [cache.fetch("d") { 1 }, cache.fetch("d") { 2 }, cache.fetch("d", force: true) { 3 }] }
step("fetch with race_condition_ttl") { [cache.fetch("e", expires_in: 1000, race_condition_ttl: 5) { 1 }, ttl("e")] }
step("increment") { [cache.increment("n"), cache.increment("n", 10), cache.decrement("n", 3)] }
step("read a raw value") { cache.read("n", raw: true) }
step("increment with expires_in") { [cache.increment("m", 1, expires_in: 1000), ttl("m")] }
step("increment of an object raises") { cache.increment("a") }
step("write_multi") { cache.write_multi(MANY) }
step("read_multi") { cache.read_multi(*MANY.keys, "missing") }
step("write_multi with expires_in") do
  cache.write_multi(MANY, expires_in: 1000)
  MANY.keys.map { |key| ttl(key) }
end
step("delete_multi") { cache.delete_multi(MANY.keys.first(10)) }
step("fetch_multi") { cache.fetch_multi(*MANY.keys, &:upcase) }
step("delete_matched") do
  cache.delete_matched("many:[0-2]*")
  cache.read_multi(*MANY.keys)
end
step("delete") { [cache.delete("a"), cache.delete("a"), cache.read("a")] }
step("expiry") { [cache.write("brief", 1, expires_in: 0.2), soon { ttl("brief") == -2 }, cache.read("brief")] }
step("the local cache") { cache.with_local_cache { [cache.write("l", 1), cache.read("l"), cache.delete("l")] } }
step("increment in threads") do
  threads = Array.new(8) { Thread.new(store) { |own| Array.new(50) { own.increment("counter") } } }
  threads.flat_map(&:value).sort == (1..400).to_a
end
step("a hot key") do
  before = Array.new(300) { cache.read("counter", raw: true) }.uniq
  [before, cache.increment("counter"), cache.read("counter", raw: true)]
end
step("a namespace") { [named.write_multi(MANY), named.read_multi(*MANY.keys) == MANY] }
step("clear a namespace") do
  named.clear
  [named.read_multi(*MANY.keys), cache.read("d")]
end
step("clear") { [cache.clear, cache.read_multi("d", "long", *MANY.keys), cache.read("counter", raw: true)] }

puts JSON.generate(STEPS)
