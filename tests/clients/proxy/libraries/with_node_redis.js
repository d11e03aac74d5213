// node-redis's commands, automatic pipelines, transactions, scripts and iterators.
const { createClient, defineScript } = require("redis");
const { LONG, MANY, collected, failed, hot, range, rounded, run, soon, step } = require("./transcript");

const add = defineScript({
  SCRIPT: "return redis.call('INCRBY', KEYS[1], ARGV[1])",
  NUMBER_OF_KEYS: 1,
  parseCommand(parser, key, amount) {
    parser.pushKey(key);
    parser.push(String(amount));
  },
  transformReply: undefined,
});

async function commandSteps(r) {
  const ttl = async key => rounded(await r.ttl(key));
  await step("get a missing key", () => r.get("a"));
  await step("set", () => r.set("a", "1", { EX: 1000 }), () => r.set("a", "2", { NX: true }), () => ttl("a"));
  await step("a long value", () => r.set("long", LONG), async () => (await r.get("long")) === LONG);
  await step("counters", () => r.incr("a"), () => r.decrBy("a", 10), () => r.incrByFloat("a", 0.5));
  await step("expire", () => r.expire("a", 2000), () => ttl("a"), () => r.persist("a"), () => ttl("a"));
  await step("mSet", () => r.mSet(MANY.map(key => [key, "1"])), () => r.mGet([...MANY, "missing"]));
  await step("exists", () => r.exists(MANY), () => r.touch(MANY));
  await step("a hash", () => r.hSet("hash", { f: 1, g: "x" }), () => r.hGetAll("hash"));
  await step("a list", () => r.rPush("list", ["x", "y"]), () => r.lPop("list"), () => r.lRange("list", 0, -1));
  await step("a set", () => r.sAdd("set", MANY), async () => (await r.sMembers("set")).sort());
  const scores = [{ value: "x", score: 1.5 }, { value: "y", score: 1 }];
  await step("a sorted set", () => r.zAdd("ranks", scores), () => r.zRangeWithScores("ranks", 0, -1));
  await step("a stream", () => r.xAdd("stream", "1-1", { f: "1" }), () => r.xRange("stream", "-", "+"));
  await step("get of a list raises", () => r.get("list"));
  await step("expiry", () => r.set("brief", "1", { PX: 100 }), () => soon(async () => !(await r.get("brief"))));
  await step("scanIterator", () => collected(r.scanIterator()));
  await step("scanIterator with a pattern", () => collected(r.scanIterator({ MATCH: "many:1*", COUNT: 3 })));
  await step("scanIterator with a type", () => collected(r.scanIterator({ TYPE: "hash" })));
  await step("sScanIterator", () => collected(r.sScanIterator("set")));
  await step("keys and dbSize", async () => (await r.keys("*")).sort(), () => r.dbSize());
}

async function transactionSteps(r, other) {
  const incrementAll = () => MANY.reduce((multi, key) => multi.incr(key).expire(key, 1000), r.multi());
  const watching = async interfere => {
    await r.watch("watched");
    const before = Number(await r.get("watched"));
    if (interfere) await other.set("watched", "100");
    return r.multi().set("watched", String(before + 1)).get("watched").exec();
  };
  await step("an automatic pipeline", () => Promise.all(MANY.flatMap(key => [r.incr(key), r.get(key)])));
  await step("execAsPipeline", () => incrementAll().execAsPipeline());
  await step("a transaction of many keys", () => incrementAll().exec());
  await step("an error in a transaction raises", () => r.multi().set("p", "1").lPush("p", "x").incr("p").exec());
  await step("the rest of it took effect", () => r.get("p"));
  await step("watch", () => watching(false));
  await step("watch of a key that changes raises", () => watching(true));
  await step(
    "incr from two connections",
    async () => new Set(await Promise.all(range(400).map(n => (n % 2 ? r : other).incr("counter")))).size,
    () => r.get("counter"),
  );
  await step("eval", () => r.eval("return {KEYS[1], ARGV[1], 3}", { keys: ["a"], arguments: ["b"] }));
  await step("defineScript", () => Promise.all(MANY.map(key => r.add(key, 100))));
  await step("a hot key", () => hot(() => r.get("counter")), () => r.add("counter", 1), () => r.get("counter"));
}

async function ordinary(url, options = {}) {
  const r = createClient({ url, scripts: { add }, ...options });
  const clients = [r, r.duplicate()];
  for (const client of clients) await client.on("error", error => failed("an error event", error)).connect();
  await commandSteps(r);
  await transactionSteps(...clients);
  await step("del and unlink", () => r.del(MANY.slice(0, 20)), () => r.unlink([...MANY, "hash"]));
  await step("flushDb", () => r.flushDb(), () => r.dbSize(), () => r.get("counter"));
  for (const client of clients) await client.close();
}

run({ ordinary, resp3: url => ordinary(url, { RESP: 3 }) });
