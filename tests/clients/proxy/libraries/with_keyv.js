// Keyv with its Redis adapter. Keyv emits errors and goes on, so those go into the transcript too.
const { default: KeyvRedis } = require("@keyv/redis");
const { Keyv } = require("keyv");
const { LONG, MANY, collected, failed, hot, run, soon, step } = require("./transcript");

async function ordinary(url) {
  const [keyv, other] = [new Keyv(new KeyvRedis(url)), new Keyv(new KeyvRedis(url), { namespace: "other" })];
  for (const cache of [keyv, other]) cache.on("error", error => failed("an error event", error));
  const entries = ttl => MANY.map((key, value) => ({ key, value, ttl }));
  async function* pairs(cache) {
    for await (const [key, value] of cache.iterator()) yield `${key}=${JSON.stringify(value)}`;
  }

  await step("get a missing key", () => keyv.get("a"));
  await step("set", () => keyv.set("a", { list: [1, null] }), () => keyv.get("a"));
  await step("set a buffer", () => keyv.set("b", Buffer.from([0, 255]), 1000000), () => keyv.get("b"));
  await step("set a long value", () => keyv.set("long", LONG), async () => (await keyv.get("long")) === LONG);
  await step("has", () => keyv.has("a"), () => keyv.has("missing"));
  await step("delete", () => keyv.delete("long"), () => keyv.delete("long"));
  await step("setMany", () => keyv.setMany(entries()));
  await step("setMany with a ttl", () => keyv.setMany(entries(1000000)));
  await step("getMany", () => keyv.getMany([...MANY, "missing"]));
  await step("hasMany", () => keyv.hasMany([...MANY, "missing"]));
  await step("iterator", () => collected(pairs(keyv)));
  await step("deleteMany", () => keyv.deleteMany(MANY.slice(5)), () => keyv.getMany(MANY));
  await step("expiry", () => keyv.set("brief", 1, 100), () => soon(async () => !(await keyv.has("brief"))));
  await step("sets at once", () => Promise.all(MANY.map(key => keyv.set(key, key))), () => keyv.getMany(MANY));
  await step("a hot key", () => hot(() => keyv.get(MANY[0])), () => keyv.setMany(entries()), () => keyv.get(MANY[0]));
  await step("another namespace", () => other.set("a", "theirs"), () => other.get("a"), () => keyv.get("a"));
  await step("clear", () => keyv.clear(), () => collected(pairs(keyv)), () => keyv.get(MANY[0]));
  await step("clear kept the other namespace", () => collected(pairs(other)));
  await step("disconnect", () => keyv.disconnect(), () => other.disconnect());
}

run({ ordinary });
