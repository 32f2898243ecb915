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
    // Only users who have logged in. With `sub`, they can use no name but their own.
    async authorize(_access, c) {
      const login = await getSignedCookie(c, c.env.COOKIE_SECRET, "user");
      return login ? { allow: true, sub: login } : false;
    },
  }),
);

export default app;
