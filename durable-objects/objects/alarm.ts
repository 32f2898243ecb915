import { report } from "../shared/faults.ts";

/**
 * An object that stores anything always has an alarm. But the platform drops one whose handler has
 * thrown on every retry, so each event looks for it. Looking takes a microsecond and writes nothing.
 */
export async function restoreLostAlarm(
  storage: DurableObjectStorage,
  hasStorage: () => boolean,
): Promise<void> {
  try {
    if ((await storage.getAlarm()) === null && hasStorage()) await storage.setAlarm(Date.now());
  } catch (error) {
    report(error, "alarm");
  }
}
