/** What `/healthz` says of access, in words. */
export const ACCESS = {
  open: "open to anyone who knows a room's name. Set AUTH_SECRET to require tokens",
  origins:
    "open to any program, and to pages of ALLOWED_ORIGINS. Set AUTH_SECRET to require tokens",
  tokens: "closed: every client needs a token",
  authorize: "guarded by its own authorize function",
};
