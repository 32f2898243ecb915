// A deploy may keep sockets open, under settings that would not have admitted them.
import { expect, test } from "vitest";
import { readAccess } from "../../durable-objects/shared/access-settings.ts";
import { SECRET } from "../support/fixtures.ts";
import { inWorld } from "./history.ts";
import { SimulatedServer } from "./server.ts";

const [OLD, NEW] = [{ AUTH_SECRET: SECRET }, { AUTH_SECRET: `new ${SECRET}` }];
const PROVIDER = {
  AUTH_JWKS_URL: "https://login.example/",
  AUTH_JWKS_ISSUER: "i",
  AUTH_JWKS_AUDIENCE: "a",
};

test.for([
  [{}, NEW, "closed"],
  [{}, PROVIDER, "closed"],
  [OLD, NEW, "closed"],
  [OLD, { ...OLD, AUTH_AUDIENCE: "ours" }, "closed"],
  [PROVIDER, { ...PROVIDER, AUTH_JWKS_AUDIENCE: "b" }, "closed"],
  [PROVIDER, { ...PROVIDER, AUTH_DEFAULT_CLAIMS: '{"readOnly":true}' }, "closed"],
  [{}, { ALLOWED_ORIGINS: "https://other.example" }, "closed"],
  [{}, { ALLOWED_ORIGINS: "https://app.example" }, "open"],
  [OLD, { ...OLD, ...PROVIDER }, "open"],
  [OLD, { ...NEW, AUTH_SECRET_PREVIOUS: SECRET }, "open"],
  [OLD, {}, "open"],
])("after a change from %j to %j, a connection is %s", ([before, after, outcome]) =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, before);
    const { secrets, provider } = readAccess(before);
    const { signer } = secrets[0] ?? provider ?? {};
    const rights = { signer, expires: signer && world.now + 1e6, origin: "https://app.example" };
    const sockets = [
      await server.room.connect({ dialect: "native", params: { id: "a", client: "c" }, ...rights }),
      await server.room.connect({ dialect: "topics", params: null, ...rights }),
    ];
    await world.advance(1);
    server.deploy("today", after);
    expect(sockets.map(({ closed }) => (closed ? "closed" : "open"))).toEqual([outcome, outcome]);
  }),
);
