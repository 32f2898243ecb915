// What the owner's code costs a room's members: a hook in a burst, and a webhook that never answers.
import { ownWorker, startReceiver, WEBHOOK_SECRET } from "../test/governance/support.ts";
import { startServer, startSignalbox } from "../test/support/server.ts";
import { signalboxAt } from "./contenders.ts";
import { texts } from "./measure.ts";
import { burst, lone, withFeeds } from "./races.ts";

const MESSAGES = texts(100_000);

export async function raceHooks(own) {
  const entrant = async (hook) => {
    const relay = signalboxAt(own(await startServer({}, ownWorker(hook))));
    return async () => ({ "messages/s": await burst(relay, "send", MESSAGES) });
  };
  return {
    "no hook": await entrant(""),
    "one that returns `true`": await entrant("beforeMessage() { return true; }"),
    "an `async` one": await entrant("async beforeMessage() { return true; }"),
  };
}

export async function raceWebhooks(own) {
  const entrant = async (answer) => {
    const receiver = Object.assign(own(await startReceiver()), { answer });
    const variables = answer && { WEBHOOK_URL: receiver.url, WEBHOOK_SECRET };
    const relay = withFeeds(signalboxAt(own(await startSignalbox(variables))));
    return () => lone(relay, "broadcast", 300);
  };
  return {
    "no webhook": await entrant(),
    "one that answers": await entrant(() => 204),
    "one that hangs": await entrant(() => "hang"),
  };
}
