/** Two servers on one folder would split each room. The kernel holds this lock, so it is never stale. */
import { spawnSync } from "node:child_process";
import { constants, openSync } from "node:fs";
import { join } from "node:path";
import { StartFailure } from "./failure.ts";

/** The flags with which opening a file locks it. Elsewhere `flock` does. */
const EXCLUSIVE: Partial<Record<NodeJS.Platform, number>> = {
  darwin: 0x20 | constants.O_NONBLOCK,
  win32: 0x10000000,
};
/** The workerd of a server that has just been killed takes a moment to follow. */
const TRIES = 10;
const RETRY_MS = 50;

function tryLock(path: string, opened: number | undefined): number | undefined {
  if (opened === undefined) {
    try {
      return openSync(
        path,
        constants.O_RDWR | constants.O_CREAT | (EXCLUSIVE[process.platform] ?? 0),
      );
    } catch (error) {
      if (/EAGAIN|EBUSY/.test(`${(error as NodeJS.ErrnoException).code}`)) return undefined;
      throw error;
    }
  }
  const { status, error } = spawnSync("flock", ["-n", "3"], {
    stdio: ["ignore", "ignore", "ignore", opened],
  });
  if (error)
    throw new StartFailure("The data folder cannot be locked without flock. Install util-linux");
  return status === 0 ? opened : undefined;
}

/** Gives a descriptor. The lock lasts while any process has that. */
export async function lockFolder(folder: string): Promise<number> {
  const path = join(folder, "lock");
  const opened = process.platform in EXCLUSIVE ? undefined : openSync(path, "a");
  for (let tries = 0; tries < TRIES; tries++) {
    const locked = tryLock(path, opened);
    if (locked !== undefined) return locked;
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
  throw new StartFailure(
    `Another server is using the data folder ${folder}. Stop it, or give another --data`,
  );
}
