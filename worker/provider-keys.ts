/**
 * A login provider's public keys. A Worker's requests may share plain data but no promise, so one of them
 * fetches, and the others look now and then whether it has finished.
 */
import type { JSONWebKeySet, JWSHeaderParameters } from "jose";
import { createLocalJWKSet } from "jose/jwks/local";
import { SignalboxError } from "../protocol/errors.ts";

const FETCH_MS = 5000;
/** After this long the keys are fetched again, so that one which was withdrawn stops working. */
const FRESH_MS = 10 * 60_000;
/** While the provider is down, the keys that it gave last serve for this long. */
const STALE_MS = 6 * 3_600_000;
/** The least time between two fetches for keys that are not known, and after a fetch that has failed. */
const UNKNOWN_KEY_MS = 10_000;
const RETRY_MS = 2000;
const LOOK_MS = 20;

interface KeySet {
  find?: ReturnType<typeof createLocalJWKSet>;
  fetchedAt: number;
  /** When an unknown key last caused a fetch. */
  missedAt: number;
  /** A fetch is under way until this time at the latest. */
  busyUntil: number;
  /** Why the latest fetch failed, and when. */
  failure?: { cause: string; at: number } | undefined;
}

const sets = new Map<string, KeySet>();

/** Gives the keys, or in words why there are none. */
async function download(url: string, timeoutMs: number): Promise<KeySet["find"] | string> {
  const signal = AbortSignal.timeout(timeoutMs);
  const response = await fetch(url, { signal, redirect: "manual" }).catch(() => undefined);
  if (!response) return signal.aborted ? "does not answer in time" : "cannot be reached";
  if (!response.ok) return `answers ${response.status}`;
  try {
    return createLocalJWKSet((await response.json()) as JSONWebKeySet);
  } catch {
    return "gives no JSON Web Key Set";
  }
}

export class ProviderKeys {
  readonly #url: string;
  readonly #timeScale: number;
  readonly #set: KeySet;

  constructor(url: string, timeScale: number) {
    this.#url = url;
    this.#timeScale = timeScale;
    this.#set = sets.get(url) ?? { fetchedAt: 0, missedAt: 0, busyUntil: 0 };
    sets.set(url, this.#set);
  }

  /** The keys that fit a token's header. Throws an error that clients retry if the provider cannot say. */
  async find(header: JWSHeaderParameters): Promise<CryptoKey[]> {
    const set = this.#set;
    const hasFetched = await this.#freshen();
    const known = await this.#matching(header);
    if (known.length) return known;
    // The provider may have begun to sign with a new key.
    if (!hasFetched && this.#isPast(set.missedAt, set.failure ? RETRY_MS : UNKNOWN_KEY_MS)) {
      set.missedAt = Date.now();
      await this.#fetch();
    }
    await this.#idle();
    const keys = await this.#matching(header);
    if (!keys.length && set.failure) throw this.#outage();
    return keys;
  }

  /** Throws if the provider is down. */
  async check(): Promise<void> {
    await this.#freshen();
    if (this.#set.failure) throw this.#outage();
  }

  /** Says whether it has fetched. */
  async #freshen(): Promise<boolean> {
    const set = this.#set;
    if (!this.#isPast(set.fetchedAt, FRESH_MS)) return false;
    const isUsable = (): boolean => !this.#isPast(set.fetchedAt, STALE_MS);
    const mayFetch = set.busyUntil <= Date.now() && this.#isPast(set.failure?.at ?? 0, RETRY_MS);
    if (mayFetch) await this.#fetch();
    else if (!isUsable()) await this.#idle();
    if (!isUsable()) throw this.#outage();
    return mayFetch;
  }

  async #fetch(): Promise<void> {
    const set = this.#set;
    if (set.busyUntil > Date.now()) return;
    const timeoutMs = FETCH_MS * this.#timeScale;
    set.busyUntil = Date.now() + 2 * timeoutMs;
    const find = await download(this.#url, timeoutMs);
    if (typeof find === "string") set.failure = { cause: find, at: Date.now() };
    else Object.assign(set, { find, fetchedAt: Date.now(), failure: undefined });
    set.busyUntil = 0;
  }

  async #idle(): Promise<void> {
    while (this.#set.busyUntil > Date.now())
      await new Promise((resolve) => setTimeout(resolve, LOOK_MS));
  }

  async #matching(header: JWSHeaderParameters): Promise<CryptoKey[]> {
    try {
      return this.#set.find ? [await this.#set.find(header)] : [];
    } catch (error) {
      // A token that names no key may fit several.
      const keys: CryptoKey[] = [];
      if ((error as { code?: string }).code === "ERR_JWKS_MULTIPLE_MATCHING_KEYS")
        for await (const key of error as AsyncIterable<CryptoKey>) keys.push(key);
      return keys;
    }
  }

  #isPast(since: number, ms: number): boolean {
    return Date.now() - since >= ms * this.#timeScale;
  }

  #outage(): SignalboxError {
    const cause = this.#set.failure?.cause ?? "does not answer in time";
    return new SignalboxError("internal", `The login provider's AUTH_JWKS_URL ${cause}. Try again`);
  }
}
