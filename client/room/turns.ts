/**
 * Joins and leaves of one id take turns within a page. If hellos overtook each other the older would
 * replace the newer, as under React's StrictMode.
 *
 * In a Worker this module outlives a request, and a promise of one request is of no use to another.
 * So a turn is plain data, which the next in line looks at, and which lapses if its owner has died.
 */
import type { Unsubscribe } from "../events.ts";
import { now } from "../host.ts";
import type { RoomClient } from "./client.ts";
import type { JoinOptions } from "./types.ts";

const LAPSE_MS = 3000;
const LOOK_MS = 10;

const turns = /* @__PURE__ */ new Set<{ key: string; until: number }>();

/** `ready` resolves when all earlier turns for this key have ended. */
function takeTurn(key: string): { ready: Promise<void>; end: Unsubscribe } {
  const earlier = [...turns].filter((other) => other.key === key);
  const turn = { key, until: now() + LAPSE_MS };
  turns.add(turn);
  const renewal = setInterval(() => (turn.until = now() + LAPSE_MS), LAPSE_MS / 3);

  async function wait(): Promise<void> {
    for (const other of earlier) {
      while (turns.has(other) && other.until > now())
        await new Promise((resolve) => setTimeout(resolve, LOOK_MS));
      turns.delete(other);
    }
  }

  return {
    ready: wait(),
    end() {
      clearInterval(renewal);
      turns.delete(turn);
    },
  };
}

export async function dialInTurn(client: RoomClient, { id, secret }: JoinOptions): Promise<void> {
  // A random id has no rival.
  if (id ?? secret) {
    const key = JSON.stringify([client.url, id, secret]);
    const { ready, end } = takeTurn(key);
    // A room that cannot be reached must not hold up the next for ever.
    client.downs.add(end);
    client.ups.add(end);
    client.closes.add(() => {
      client.left?.finally(takeTurn(key).end);
      end();
    });
    await ready;
  }
  if (!client.closed) client.connection.dial();
}
