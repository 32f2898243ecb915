// The source of each released version, for tests of the two promises. An archive is
// `git archive COMMIT client protocol worker durable-objects`, and never changes.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";

const COMMITS = { "0.1": "b86dcef", "0.2": "404cd2f" };

export const RELEASES = Object.keys(COMMITS);
export const PREVIOUS = RELEASES.at(-1);

export function releasedPath(version, file) {
  const folder = join(import.meta.dirname, COMMITS[version]);
  if (!existsSync(join(folder, "source"))) {
    mkdirSync(folder, { recursive: true });
    const draft = mkdtempSync(join(folder, "draft-"));
    execFileSync("tar", ["-xzf", `${folder}.tar.gz`, "-C", draft]);
    // The compilers look for the file that client/tsconfig.json extends.
    writeFileSync(join(draft, "tsconfig.base.json"), "{}");
    renameSync(draft, join(folder, "source"));
  }
  return join(folder, "source", file);
}

export function unpackReleases() {
  for (const version of RELEASES) releasedPath(version, "");
}

export const importReleased = (version, file) => import(releasedPath(version, file));
