// connect-redis as the store of express-session, behind a real Express application.
const { once } = require("node:events");
const { promisify } = require("node:util");
const { RedisStore } = require("connect-redis");
const express = require("express");
const session = require("express-session");
const { createClient } = require("redis");
const { MANY, failed, rounded, run, soon, step } = require("./transcript");

function application(store) {
  const app = express();
  app.use(session({ store, secret: "for tests", resave: false, saveUninitialized: false }));
  app.get("/visit", (request, response) => {
    request.session.visits = (request.session.visits ?? 0) + 1;
    response.json(request.session.visits);
  });
  app.get("/look", (request, response) => response.json(request.session.visits ?? 0));
  for (const method of ["regenerate", "destroy"]) {
    app.get(`/${method}`, (request, response, next) => {
      request.session[method](error => (error ? next(error) : response.json("done")));
    });
  }
  return app;
}

// Returns a function that requests a path, and keeps its cookie as a browser does.
function browser(server) {
  let cookie = "";
  return async path => {
    const response = await fetch(`http://127.0.0.1:${server.address().port}${path}`, { headers: { cookie } });
    cookie = response.headers.get("set-cookie")?.split(";")[0] ?? cookie;
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  };
}

async function ordinary(url) {
  const client = await createClient({ url }).on("error", error => failed("an error event", error)).connect();
  const store = new RedisStore({ client });
  const call = (method, ...values) => promisify(store[method]).call(store, ...values);
  const lasting = seconds => ({ cookie: { expires: new Date(Date.now() + seconds * 1000) } });
  const ttl = async id => rounded(await client.ttl(`sess:${id}`));
  const server = application(store).listen(0, "127.0.0.1");
  await once(server, "listening");
  const [ada, bob] = [browser(server), browser(server)];

  await step("no session is saved unasked", () => ada("/look"), () => call("length"));
  await step("visits", () => ada("/visit"), () => ada("/visit"), () => bob("/visit"), () => ada("/look"));
  await step("length", () => call("length"));
  await step("regenerate", () => ada("/regenerate"), () => ada("/visit"), () => call("length"));
  await step("log out", () => ada("/destroy"), () => ada("/look"), () => bob("/look"), () => call("length"));
  await step("clear logs everyone out", () => call("clear"), () => bob("/look"));
  await step("set", () => Promise.all(MANY.map(id => call("set", id, { user: id }))), () => ttl(MANY[0]));
  await step("get", () => call("get", MANY[0]), () => call("get", "missing"));
  await step("touch", () => call("touch", MANY[0], lasting(1000)), () => ttl(MANY[0]));
  await step("ids", async () => (await call("ids")).sort());
  await step("all", async () => (await call("all")).map(({ id, user }) => `${id}=${user}`).sort());
  await step("destroy", () => call("destroy", MANY[0]), () => call("get", MANY[0]), () => call("length"));
  await step("expiry", () => call("set", "brief", lasting(1)), () => soon(async () => !(await call("get", "brief"))));
  await step("clear keeps other keys", () => client.set("other", "1"), () => call("clear"), () => client.keys("*"));

  server.close();
  server.closeAllConnections();
  await client.close();
}

run({ ordinary });
