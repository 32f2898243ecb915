// Importing the client must work where a host's globals are missing, as in Jest's jsdom or before a polyfill.
import { readFileSync } from "node:fs";
import { runInNewContext } from "node:vm";
import { buildSync } from "esbuild";
import { expect, test } from "vitest";

const { exports } = JSON.parse(readFileSync("package.json", "utf8"));
const entryPoints = Object.keys(exports).filter((name) => !/worker|package\.json/.test(name));

const LANGUAGE = runInNewContext("Object.getOwnPropertyNames(globalThis)");
const OF_PAGES = [
  "window",
  "self",
  "document",
  "location",
  "indexedDB",
  "addEventListener",
  "localStorage",
  "RTCPeerConnection",
];
const HOST_GLOBALS = [...Object.getOwnPropertyNames(globalThis), ...OF_PAGES].filter(
  (name) => !LANGUAGE.includes(name),
);

/** Stands for any other package: all that it exports can be called and extended. */
const otherPackage = () => new Proxy({}, { get: () => function stub() {} });

/** Runs a module and all that it imports, where there is nothing but the language. */
function importBare(input) {
  const [{ text }] = buildSync({
    ...input,
    bundle: true,
    packages: "external",
    format: "cjs",
    // Without a bundler, every statement runs.
    treeShaking: false,
    ignoreAnnotations: true,
    write: false,
  }).outputFiles;
  const touched = new Set();
  const context = { module: {}, require: otherPackage };
  for (const name of new Set(HOST_GLOBALS))
    if (!(name in context))
      Object.defineProperty(context, name, { get: () => void touched.add(name) });
  runInNewContext(text, context);
  return { touched: [...touched], exported: Object.keys(context.module.exports) };
}

test.for(entryPoints)("importing %s touches no global of the host", (name) => {
  const source = exports[name].default.replace("/dist/", "/").replace(/js$/, "ts");
  const { touched, exported } = importBare({ entryPoints: [source] });
  expect(touched).toEqual([]);
  expect(exported).not.toEqual([]);
});

test("even a guarded look at a global is noticed", () => {
  const contents = "export const seen = [typeof TextEncoder, globalThis.crypto, typeof document];";
  expect(importBare({ stdin: { contents } }).touched).toEqual([
    "TextEncoder",
    "crypto",
    "document",
  ]);
});
