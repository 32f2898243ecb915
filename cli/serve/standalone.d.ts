/** `dist/standalone.js`, which the build writes. */

/** `worker/standalone.ts` as one module. */
export const script: string;

/** From `wrangler.toml`. */
export const wrangler: {
  name: string;
  compatibility_date: string;
  compatibility_flags: string[];
  durable_objects: { bindings: { name: string; class_name: string }[] };
  ratelimits: { name: string; namespace_id: string; simple: { limit: number; period: number } }[];
};

/** The version of workerd that is tested, and its entries in our lock file. */
export const workerd: { version: string; packages: Record<string, unknown> };
