/** The shape of `#assets`, which `scripts/build.mjs` writes. */
export const version: string;
/** The text of each file, by the path that serves it. */
export const files: Record<string, string>;
