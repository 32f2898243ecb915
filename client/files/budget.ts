/** However much the receiver asks for, of however many files, no more than this is read and not yet sent. */
const BUFFER_BYTES = 16 << 20;
const DRAIN_LOOK_MS = 20;

/** Waits its turn for space, and gives the function to call once the transport has those bytes. */
export type Reserve = (bytes: number) => Promise<() => void>;

export function makeBudget(buffered: () => number): Reserve {
  let reserved = 0;
  let line: Promise<unknown> = Promise.resolve();
  return (bytes) => {
    const turn = line.then(async () => {
      while (buffered() + reserved > BUFFER_BYTES)
        await new Promise((go) => setTimeout(go, DRAIN_LOOK_MS));
      reserved += bytes;
      return () => {
        reserved -= bytes;
      };
    });
    line = turn;
    return turn;
  };
}
