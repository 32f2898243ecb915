// Signalbox under /signal in a Worker of your own, behind your own login.
import { Hono } from "hono";
import { getSignedCookie, setSignedCookie } from "hono/cookie";
import { type Bindings, createApp } from "signalbox/worker";

export { PairingCode, Room, Slot } from "signalbox/worker";

const app = new Hono<{ Bindings: Bindings & { COOKIE_SECRET: string } }>();

// A stand-in for your login, which would check a password first.
app.post("/login/:user", async (c) => {
  const options = { httpOnly: true, secure: true, sameSite: "Strict" } as const;
  await setSignedCookie(c, "user", c.req.param("user"), c.env.COOKIE_SECRET, options);
  return c.body(null, 204);
});

app.route(
  "/signal",
  createApp({
    // Only users who have logged in, and each only under their own name.
    async authorize({ id }, c) {
      const user = await getSignedCookie(c, c.env.COOKIE_SECRET, "user");
      return !!user && (id === undefined || id === user);
    },
  }),
);

export default app;
