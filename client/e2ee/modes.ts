/** The three ways in which the ends of a channel know each other. Each is one of HPKE's modes. */
import { type Bytes, isWellFormed, randomBytes, toUtf8 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { requireWebCrypto } from "../host.ts";
import { type Identity, secretsOf } from "./identity.ts";
import { labelled } from "./suite.ts";
import { fromText, toText } from "./text.ts";

/** Shows six digits, and says whether the other person sees the same. Only `true` agrees. */
export type Verify = (digits: string) => boolean | Promise<boolean>;

export type ModeOptions = (
  | { key: string }
  | { verify: Verify }
  | { identity: Identity; peer: string }
) & {
  /** Says what the channel is for. Both sides must give the same, so a relay cannot cross two channels. */
  context?: string | undefined;
};

export interface Mode {
  /** HPKE's own number for it. */
  id: number;
  context: Bytes | undefined;
  verify?: Verify;
  psk?: { id: Bytes; key: Bytes };
  /** Our key pair, and the bodies of our address and the peer's. */
  auth?: { pair: CryptoKeyPair; ours: Bytes; theirs: Bytes };
}

/** A random key for `secure`, as text that fits a URL fragment. */
export const createKey = (): string => toText("key", randomBytes(32));

export function modeOf(options: ModeOptions | undefined): Mode {
  requireWebCrypto();
  const { key, verify, identity, peer } = (options ?? {}) as {
    key?: unknown;
    verify?: Verify;
    identity?: Identity;
    peer?: unknown;
  };
  const chosen = [key, verify, identity ?? peer].filter((given) => given !== undefined);
  if (chosen.length !== 1 || (verify !== undefined && typeof verify !== "function")) {
    const message = "Give exactly one of { key }, { verify: function } and { identity, peer }";
    throw new SignalboxError("bad_request", message);
  }
  const text = options?.context;
  if (text !== undefined && !(typeof text === "string" && isWellFormed(text))) {
    throw new SignalboxError("bad_request", "The context must be text");
  }
  const context = text ? toUtf8(text.normalize()) : undefined;
  if (verify) return { id: 0, context, verify };
  if (key !== undefined)
    return { id: 1, context, psk: { id: labelled("psk"), key: fromText("key", key) } };
  const { pair, address } = secretsOf(identity as Identity);
  return { id: 2, context, auth: { pair, ours: address, theirs: fromText("address", peer) } };
}
