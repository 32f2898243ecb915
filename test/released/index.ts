// The source of the released version, for tests of the two promises. The archive is
// `git archive b86dcef client protocol worker durable-objects`, and never changes.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";

const folder = join(import.meta.dirname, "b86dcef");

export function unpackReleased() {
  if (existsSync(join(folder, "source"))) return;
  mkdirSync(folder, { recursive: true });
  const draft = mkdtempSync(join(folder, "draft-"));
  execFileSync("tar", ["-xzf", `${folder}.tar.gz`, "-C", draft]);
  // The compilers look for the file that client/tsconfig.json extends.
  writeFileSync(join(draft, "tsconfig.base.json"), "{}");
  renameSync(draft, join(folder, "source"));
}

export function releasedPath(file) {
  unpackReleased();
  return join(folder, "source", file);
}

export const importReleased = (file) => import(releasedPath(file));
