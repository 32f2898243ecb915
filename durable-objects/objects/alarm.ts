import { report } from "../shared/faults.ts";

/**
 * An object that stores anything always has an alarm. But the platform drops one whose handler has
 * thrown on every retry, so events look for it. That writes nothing. Gives the time until which it
 * cannot be lost, since it is not due.
 */
export async function restoreLostAlarm(
  storage: DurableObjectStorage,
  hasStorage: () => boolean,
): Promise<number> {
  try {
    const time = await storage.getAlarm();
    if (time !== null) return time;
    if (!hasStorage()) return Infinity;
    // The event at hand may have stored the first thing, and set the alarm, since that was read.
    if ((await storage.getAlarm()) === null) await storage.setAlarm(Date.now());
  } catch (error) {
    report(error, "alarm");
  }
  return 0;
}
