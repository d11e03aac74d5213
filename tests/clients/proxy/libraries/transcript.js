// What the Node scenarios share. tests/clients/proxy/test_libraries.py describes a transcript.
const { setTimeout: sleep } = require("node:timers/promises");

const steps = [];
const range = length => [...Array(length).keys()];
// Enough keys that every server has some, and that a SCAN takes several calls.
const MANY = range(40).map(number => `many:${String(number).padStart(2, "0")}`);
// A value that is too long for a switch, and for one datagram.
const LONG = range(10000).join("");

// Records an exception. A library that emits its errors, and does not throw them, is given this as a listener.
function failed(name, error) {
  steps.push([name, { exception: error.constructor.name, text: error.message }]);
}

// Calls each action in turn, and records their results or the first exception.
async function step(name, ...actions) {
  try {
    const results = [];
    for (const action of actions) results.push(await action());
    steps.push([name, results]);
  } catch (error) {
    failed(name, error);
  }
}

// Runs the scenario that the command line names after the URL, or the first, and prints its transcript.
async function run(scenarios) {
  const [url, name = Object.keys(scenarios)[0]] = process.argv.slice(2);
  await scenarios[name](url);
  console.log(JSON.stringify(steps, (_, value) => (value === undefined ? "undefined" : value)));
}

// Rounds a time to live up, so that it does not depend on how long the steps take.
const rounded = ttl => (ttl > 0 ? Math.ceil(ttl / 100) * 100 : ttl);

// Returns whether the condition comes true within ten seconds.
async function soon(condition) {
  for (const deadline = Date.now() + 10000; Date.now() < deadline; await sleep(20)) {
    if (await condition()) return true;
  }
  return false;
}

// Returns the distinct items of an asynchronous iterator, in order. An item may be a batch of them.
async function collected(iterator) {
  const items = [];
  for await (const item of iterator) items.push(item);
  return [...new Set(items.flat())].sort();
}

// Reads often enough for a switch to take the key, and returns the distinct results.
async function hot(read) {
  const results = new Set();
  for (const _ of range(300)) results.add(await read());
  return [...results];
}

module.exports = { LONG, MANY, collected, failed, hot, range, rounded, run, soon, step };
