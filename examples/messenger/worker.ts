// A team messenger: a login, and Signalbox under /signal. The page is in public/.
import { type Context, Hono } from "hono";
import { deleteCookie, getSignedCookie, setSignedCookie } from "hono/cookie";
import { csrf } from "hono/csrf";
import { timingSafeEqual } from "hono/utils/buffer";
import { createToken } from "signalbox/token";
import { type Bindings, createApp, type Message, Room as SignalboxRoom } from "signalbox/worker";
import { feedsOf, isModerator, labelsOf, passwordsOf, ROOM, type TeamSettings } from "./team.ts";

export { PairingCode, Slot } from "signalbox/worker";

type Env = {
  Bindings: Bindings &
    TeamSettings & { AUTH_SECRET: string; ADMIN_TOKEN: string; BANS: KVNamespace };
  Variables: { user: string };
};

const MAX_LENGTH = 2000;

/** Moderation: whatever a client sends passes here first, so a changed page gains nothing. */
export class Room extends SignalboxRoom {
  override beforeMessage({ kind, label = "", owner, user, data }: Message): true | string {
    // A pattern in a token covers any number of labels, and each would be a feed.
    const isKnown = user && labelsOf(user, this.env as unknown as TeamSettings).includes(label);
    if (kind !== "entry" || owner || !isKnown) return "Write to a channel, as yourself";
    if (typeof data?.text !== "string" || !data.text.trim()) return "A message needs text";
    if (data.text.length > MAX_LENGTH) return `A message has at most ${MAX_LENGTH} characters`;
    return !/\bfree crypto\b/i.test(data.text) || "That looks like spam";
  }
}

const signalbox = createApp();
const app = new Hono<Env>();
app.route("/signal", signalbox);
app.use("/api/*", csrf());

const isBanned = async (c: Context<Env>, user: string): Promise<boolean> =>
  (await c.env.BANS.get(user)) !== null;

/** The cookie is signed with a secret of its own, which follows from the one that signs tokens. */
const cookieSecret = (c: Context<Env>): string => `cookie ${c.env.AUTH_SECRET}`;

app.post("/api/login", async (c) => {
  const { name, password } = await c.req.parseBody();
  const known = passwordsOf(c.env).get(`${name}`);
  if (!known || !(await timingSafeEqual(known, `${password}`)))
    return c.text("Wrong name or password", 401);
  if (await isBanned(c, `${name}`)) return c.text("You have been banned", 403);
  const options = { httpOnly: true, secure: true, sameSite: "Strict" } as const;
  await setSignedCookie(c, "user", `${name}`, cookieSecret(c), options);
  return c.body(null, 204);
});

app.post("/api/logout", (c) => {
  deleteCookie(c, "user");
  return c.body(null, 204);
});

app.use("/api/*", async (c, next) => {
  const user = await getSignedCookie(c, cookieSecret(c), "user");
  if (!user || !passwordsOf(c.env).has(user) || (await isBanned(c, user)))
    return c.text("Sign in first", 401);
  c.set("user", user);
  return next();
});

app.get("/api/session", async (c) => {
  const { user } = c.var;
  const token = await createToken(c.env.AUTH_SECRET, {
    room: ROOM,
    sub: user,
    feeds: feedsOf(user, c.env),
  });
  const session = {
    user,
    room: ROOM,
    token,
    labels: labelsOf(user, c.env),
    isModerator: isModerator(user),
  };
  return c.json(session, 200, { "Cache-Control": "no-store" });
});

app.post("/api/ban/:user", async (c) => {
  const user = c.req.param("user");
  if (!isModerator(c.var.user) || isModerator(user))
    return c.text("You may not ban this user", 403);
  // First no more tokens, and then the end of those that they have.
  await c.env.BANS.put(user, new Date().toISOString());
  const path = `/v1/admin/rooms/${ROOM}/users/${encodeURIComponent(user)}`;
  const headers = { Authorization: `Bearer ${c.env.ADMIN_TOKEN}` };
  const response = await signalbox.request(path, { method: "DELETE", headers }, c.env);
  if (!response.ok) return c.text("The ban has failed. Try again", 502);
  return c.body(null, 204);
});

export default app;
