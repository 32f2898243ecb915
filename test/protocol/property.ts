import * as fc from "fast-check";

/** Seeded and quick. `npm run fuzz` runs the same properties 200 times as long, from a new seed. */
const fuzzing = import.meta.env.MODE === "fuzz";
export const runs = (count) =>
  fuzzing ? { numRuns: count * 200 } : { numRuns: count, seed: 20_261_221 };
export const timeout = fuzzing ? 3_600_000 : 90_000;

const text = fc.oneof(
  fc.string({ unit: "binary" }),
  fc.constantFrom("\0", "\0\0", "\u00000:1", "\\u0000", "\n", "\ud800", "__proto__", "\ufeff"),
);

/** Any JSON value with bytes at any depth. JSON has no negative zero. */
export const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.constantFrom(null, true, false),
    fc.double({ noNaN: true, noDefaultInfinity: true }).map((number) => number + 0),
    text,
    fc.uint8Array(),
    fc.array(tie("value"), { maxLength: 5 }),
    fc.array(fc.tuple(text, tie("value")), { maxLength: 5 }).map(Object.fromEntries),
  ),
}));

/** Sound bytes with a few changed and perhaps cut short, which gets far deeper than noise does. */
export const damaged = (sound) =>
  fc
    .tuple(
      sound,
      fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 }),
      fc.option(fc.nat(), { freq: 2 }),
    )
    .map(([original, changes, cut]) => {
      const bytes = original.slice();
      for (const [at, byte] of changes) bytes[at % bytes.length] = byte;
      return cut === null ? bytes : bytes.subarray(0, cut % (bytes.length + 1));
    });

/** Frames of the given types, whose fields hold the right thing, the wrong thing or nothing. */
export const framesOf = (types, fields) =>
  fc.record(
    {
      type: fc.constantFrom(...types),
      ...Object.fromEntries(
        Object.entries(fields).map(([key, right]) => [
          key,
          fc.oneof({ arbitrary: right, weight: 9 }, { arbitrary: value, weight: 1 }),
        ]),
      ),
    },
    { noNullPrototype: true },
  );
