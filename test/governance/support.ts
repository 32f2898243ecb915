// Receivers, a login provider and hooks, all on loopback.
import { createECDH, randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { createToken } from "../../client/token.ts";
import { SECRET } from "../support/server.ts";

export const tokenFor = (claims) => createToken(SECRET, { room: "*", ...claims });
export const WEBHOOK_SECRET = `whsec_${Buffer.alloc(32, 7).toString("base64")}`;

/** It notes each request. `answer` gives a status, or `[status, headers, body]`, or "hang". */
export async function startReceiver() {
  const receiver = { requests: [], answer: () => 204 };
  const server = createServer(async (request, response) => {
    const { url: path, headers } = request;
    const noted = { path, headers, body: await buffer(request).catch(() => null), at: Date.now() };
    if (!noted.body) return;
    const [status, extra, body] = [receiver.answer(noted)].flat();
    receiver.requests.push(Object.assign(noted, { status }));
    if (status !== "hang") response.writeHead(status, extra).end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return Object.assign(receiver, {
    url: `http://127.0.0.1:${server.address().port}`,
    taken: () => receiver.requests.filter(({ status }) => status < 300),
    close: () => server.close().closeAllConnections(),
  });
}

/** The entry of a Worker whose `Room` has these members, and whose app has these options. */
export const ownWorker = (members, options = "{}") => ({
  entry: `export { PairingCode, Slot } from "./worker/index.ts";
    import { createApp, Room as Base } from "./worker/index.ts";
    export class Room extends Base { ${members} }
    export default createApp(${options});`,
});

export function newKeyPair() {
  const ecdh = createECDH("prime256v1");
  ecdh.generateKeys();
  return ecdh;
}

export function vapidFor(receiver) {
  const keys = newKeyPair();
  const scalar = Buffer.from(keys.getPrivateKey("hex").padStart(64, "0"), "hex");
  return {
    VAPID_PUBLIC_KEY: keys.getPublicKey("base64url"),
    VAPID_PRIVATE_KEY: scalar.toString("base64url"),
    VAPID_SUBJECT: "mailto:owner@example.com",
    PUSH_ORIGINS: receiver.url,
  };
}

/** A browser's subscription at this receiver, and what that browser can read of its pushes. */
export async function newDevice(receiver) {
  const { decrypt } = (await import("http_ece")).default;
  const [privateKey, authSecret, path] = [newKeyPair(), randomBytes(16), `/${crypto.randomUUID()}`];
  const keys = {
    p256dh: privateKey.getPublicKey("base64url"),
    auth: authSecret.toString("base64url"),
  };
  const requests = () => receiver.requests.filter((request) => request.path === path);
  const open = ({ body }) =>
    JSON.parse(decrypt(body, { version: "aes128gcm", privateKey, authSecret }));
  return {
    path,
    subscription: { endpoint: receiver.url + path, expirationTime: null, keys },
    requests,
    pushes: () =>
      requests()
        .filter(({ status }) => status < 300)
        .map(open),
  };
}
