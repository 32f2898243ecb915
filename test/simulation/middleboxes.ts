// What stands between a client and the server. Each misbehaves at one stage, for one transport.
//
// A hook gives "pass", "drop" (silently), or "kill". `n` counts what has gone that way on this
// connection, from 0.
const after = (count, fate) => (_data, n) => (n < count ? "pass" : fate);
const large = (fate) => (data) => (data.length > 5000 ? fate : "pass");

export const ON_SOCKETS = {
  "refuses upgrades": { upgrade: "kill" },
  "stalls upgrades": { upgrade: "drop" },
  "delays upgrades": { upgradeMs: 4000 },
  "is mute after the upgrade": { down: after(0, "drop"), up: after(0, "drop") },
  "is mute after the welcome": { down: after(1, "drop"), up: after(0, "drop") },
  "kills a socket after its welcome": { lifeMs: 0 },
  "kills a socket after 3 s": { lifeMs: 3000 },
  "kills a socket at a large frame": { up: large("kill"), down: large("kill") },
  "passes only heartbeats upwards": { up: (data) => (data === "ping" ? "pass" : "drop") },
};

export const ON_HTTP = {
  "refuses requests": { request: "kill" },
  "stalls requests": { request: "drop" },
  "answers with its own page": { request: "portal" },
  "repeats uploads": { repeatsUploads: true },
  "cuts requests after 5 s": { requestMs: 5000 },
};
