// WebCrypto's X25519 where it works, and a portable one where it does not: the same bytes either way.
import { afterEach, expect, test, vi } from "vitest";
import { encodeValue } from "../../protocol/value.ts";
import vectors from "./vectors-v1.json" with { type: "json" };

const { subtle } = crypto;
const isX25519 = (algorithm) => (algorithm.name ?? algorithm) === "X25519";

const HOSTS = {
  "has it": () => {},
  "lacks it"() {
    const importKey = subtle.importKey.bind(subtle);
    vi.spyOn(subtle, "importKey").mockImplementation(async (...args) => {
      if (isX25519(args[2])) throw new DOMException("Unrecognized name", "NotSupportedError");
      return importKey(...args);
    });
  },
  "takes a weak key"() {
    const deriveBits = subtle.deriveBits.bind(subtle);
    vi.spyOn(subtle, "deriveBits").mockImplementation((...args) =>
      deriveBits(...args).catch(() => new ArrayBuffer(32)),
    );
  },
};

afterEach(() => vi.restoreAllMocks());

/** The library, loaded afresh on such a host. */
async function loadWhere(host) {
  vi.resetModules();
  HOSTS[host]();
  const { importIdentity, secretsOf } = await import("../../client/e2ee/identity.ts");
  const letters = await import("../../client/e2ee/letters.ts");
  const identity = await importIdentity(vectors.identity);
  vi.restoreAllMocks();
  return { ...letters, address: identity.address, own: secretsOf(identity) };
}

test.for(["lacks it", "takes a weak key"])(
  "a host that has it and one that %s open each other's letters",
  async (host) => {
    const ends = [await loadWhere("has it"), await loadWhere(host)];
    const deriveBits = vi.spyOn(subtle, "deriveBits");
    const usedWebCrypto = [];
    for (const [from, to] of [ends, ends.toReversed()]) {
      expect(from.address).toBe(vectors.address);
      deriveBits.mockClear();
      const content = { id: "1", data: encodeValue("hello") };
      const sealed = await from.sealLetter(to.own.address, content, from.own);
      usedWebCrypto.push(deriveBits.mock.calls.some(([algorithm]) => isX25519(algorithm)));
      expect(await to.openLetter(to.own, sealed)).toMatchObject({
        data: "hello",
        from: from.address,
      });
      const stored = Uint8Array.from(Buffer.from(vectors.proven, "base64"));
      expect((await to.openLetter(to.own, stored)).from).toBe(vectors.sender);
    }
    expect(usedWebCrypto).toEqual([true, false]);
  },
);
