// Imports go one way: the picture in the architecture page, held against the source.
import { globSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";

const LAYERS = ["objects", "dialects", "connection", "room", "log"];
const SHARED = ["durable-objects/shared", "protocol"];

/** What each folder may import, beside itself. */
const MAY_IMPORT = {
  worker: SHARED,
  ...Object.fromEntries(
    LAYERS.map((name, i) => [inObjects(name), [...LAYERS.slice(i + 1).map(inObjects), ...SHARED]]),
  ),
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

test("nothing imports a dialect but through the table", () => {
  const outside = files.filter((file) => folderOf(file) !== inObjects("dialects"));
  const reached = outside.flatMap(importsOf).map(({ target }) => target);
  expect(new Set(reached.filter((target) => folderOf(target) === inObjects("dialects")))).toEqual(
    new Set([inObjects("dialects/index.ts")]),
  );
});

test("no file is part of a circle of imports, even of types", () => {
  const graph = new Map(
    globSync("{worker,durable-objects,client,protocol,cli}/**/*.ts").map((file) => [
      file,
      importsOf(file).map(({ target }) => target),
    ]),
  );
  const [circles, finished] = [[], new Set()];
  function visit(file, path) {
    if (path.includes(file)) circles.push([...path.slice(path.indexOf(file)), file].join(" → "));
    if (path.includes(file) || finished.has(file)) return;
    for (const target of graph.get(file) ?? []) visit(target, [...path, file]);
    finished.add(file);
  }
  for (const file of graph.keys()) visit(file, []);
  expect(circles).toEqual([]);
});

test("the architecture page follows a stored message through eight files", () => {
  const page = readFileSync("docs/architecture.md", "utf8");
  const named = [...page.matchAll(/^\d\. \[.+?\]\(\.\.\/(.+?)\)/gm)].map(([, file]) => file);
  expect(named.filter((file) => files.includes(file))).toHaveLength(8);
});
