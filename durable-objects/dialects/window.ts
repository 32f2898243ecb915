/** How much mail may be on its way to one reader. The rest waits in storage. */

/** What has gone out and is not yet confirmed, oldest first, by the tag that will confirm each part. */
export type Flight = [tag: number, bytes: number][];

const WINDOW_BYTES = 2 << 20;
/** A flight rests in the attachment. */
const WINDOW_PARTS = 128;

export const inFlight = (flight: Flight): number =>
  flight.reduce((sum, [, bytes]) => sum + bytes, 0);

export const hasSpace = (flight: Flight): boolean =>
  flight.length < WINDOW_PARTS && inFlight(flight) < WINDOW_BYTES;
