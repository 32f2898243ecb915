// Imports go one way: the picture in the architecture page, held against the source.
import { globSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";

const SHARED = ["durable-objects/shared", "protocol"];

/** What each folder may import, beside itself. */
const MAY_IMPORT = {
  worker: SHARED,
  "durable-objects/objects": ["sessions", "dialects", "rules"].map(inObjects).concat(SHARED),
  "durable-objects/sessions": ["dialects", "rules"].map(inObjects).concat(SHARED),
  "durable-objects/dialects": [inObjects("rules"), ...SHARED],
  "durable-objects/rules": SHARED,
  "durable-objects/shared": ["protocol"],
  client: ["protocol"],
  protocol: [],
};

function inObjects(name) {
  return `durable-objects/${name}`;
}

const folderOf = (file) => Object.keys(MAY_IMPORT).find((folder) => file.startsWith(`${folder}/`));
const files = globSync("{worker,durable-objects,client,protocol}/**/*.ts");

const importsOf = (file) =>
  [...readFileSync(file, "utf8").matchAll(/^(import|export)( type)?\b[^;]*?"(\.[^"]+)";/gm)].map(
    ([, verb, typeOnly, path]) => ({ verb, typeOnly, target: join(dirname(file), path) }),
  );

test("each folder imports only from those below it", () => {
  const wrong = files.flatMap((file) =>
    importsOf(file)
      .filter(({ verb, typeOnly, target }) => {
        const [from, to] = [folderOf(file), folderOf(target)];
        // The Worker knows the objects by their types, and hands their classes to the platform.
        if (from === "worker" && to === inObjects("objects")) return !typeOnly && verb !== "export";
        return !from || (from !== to && !MAY_IMPORT[from].includes(to));
      })
      .map(({ target }) => `${file} imports ${target}`),
  );
  expect(wrong).toEqual([]);
  expect(files.flatMap(importsOf).length).toBeGreaterThan(500);
});

test("no object, session or rule imports a dialect but through the table", () => {
  const outside = files.filter((file) => folderOf(file) !== inObjects("dialects"));
  const reached = outside.flatMap(importsOf).map(({ target }) => target);
  expect(new Set(reached.filter((target) => folderOf(target) === inObjects("dialects")))).toEqual(
    new Set(["dialect.ts", "index.ts"].map((name) => inObjects(`dialects/${name}`))),
  );
});
