/** Pairing codes, in NoisyTransfer's shapes, which our own client uses too. */
import { proxyDurable } from "itty-durable/proxy-durable.js";
import type { Invitation, PairingCode } from "../../durable-objects/objects/pairing-code.ts";
import { isRecord, jsonFault, parseJson } from "../../durable-objects/shared/json.ts";
import { checkWritable } from "../../durable-objects/shared/rights.ts";
import { randomBytes } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { checkName, widestOf } from "../../protocol/names.ts";
import { admit } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { binding } from "../objects.ts";
import { limitGuesses } from "../rates.ts";
import { readBody } from "../requests.ts";
import { API_HEADERS } from "../responses.ts";

/** No 0, O, 1, I or L, and none of B, S, U and Z, which pass for 8, 5, V and 2. */
const ALPHABET = "23456789ACDEFGHJKMNPQRTVWXY";
const LENGTH = 8;
const FORM = new RegExp(`^[${ALPHABET}]{${LENGTH}}$`);

function randomCode(): string {
  // Bytes past the last whole run of the alphabet would favour its first characters.
  const fair = randomBytes(4 * LENGTH).filter((byte) => byte < 256 - (256 % ALPHABET.length));
  const code = Array.from(fair.slice(0, LENGTH), (byte) => ALPHABET[byte % ALPHABET.length]);
  return code.length === LENGTH ? code.join("") : randomCode();
}

const objectFor = (c: Context, code: string): Pick<PairingCode, "create" | "redeem"> =>
  proxyDurable(binding(c, "SIGNALBOX_CODES"), { parse: true }).get(code);

const answerOf = ({ room, expires }: Invitation): object => ({
  appID: room,
  expiresAt: new Date(expires).toISOString(),
});

/** As people type and paste it: any case, any dash, and the full-width letters of some keyboards. */
async function codeInBody(c: Context): Promise<string> {
  const text = await readBody(c, 1024, "a code");
  const body = parseJson(text);
  if (!isRecord(body) || typeof body.code !== "string") {
    const cause = body === undefined ? `. ${jsonFault(text)}` : "";
    throw new SignalboxError("bad_request", `The body must be JSON: { "code": "…" }${cause}`);
  }
  return body.code
    .normalize("NFKC")
    .replace(/[\s\p{Dash}\p{Cf}]/gu, "")
    .toUpperCase();
}

export function addCodeRoutes(app: Routes): void {
  app.post("/rendezvous/code", async (c) => {
    const { scope, rights } = await admit(c, { kind: "code" });
    checkWritable(rights);
    // A room that the same token may enter.
    const room = checkName(
      widestOf(scope).replace(/\*$/, crypto.randomUUID()),
      "token's room, with a UUID,",
    );
    const expires = Date.now() + c.var.signalbox.limits.CODE_TTL_SECONDS * 1000;
    const invitation = { v: 1, room, expires } as const;
    let code = randomCode();
    while (!(await objectFor(c, code).create(invitation))) code = randomCode();
    return c.json({ code, ...answerOf(invitation) }, 200, API_HEADERS);
  });

  app.post("/rendezvous/redeem", async (c) => {
    const { scope } = await admit(c, { kind: "code" });
    await limitGuesses(c);
    const code = await codeInBody(c);
    // An object of version 0.2 takes no list.
    const rooms = scope.length > 1 ? scope : widestOf(scope);
    const invitation = FORM.test(code) && (await objectFor(c, code).redeem(rooms));
    if (invitation) return c.json(answerOf(invitation), 200, API_HEADERS);
    throw new SignalboxError("bad_code", "The code is unknown, used or expired. Ask for a new one");
  });
}
