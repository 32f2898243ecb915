import { execFileSync } from "node:child_process";
import { unpackReleases } from "../released/index.ts";

/** The Worker serves the browser build of the client, so that must be fresh before any test runs. */
export default function build() {
  execFileSync(process.execPath, ["scripts/build.mjs"], { stdio: "inherit" });
  unpackReleases();
}
