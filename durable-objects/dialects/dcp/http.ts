/** The DCP relay for agents that use HTTP. */
import { type Answer, type Client, jobOf, type Work } from "../../connection/dialect.ts";
import type { Job } from "../../log/meter.ts";
import { parseObject } from "../../shared/json.ts";
import { refusalOf, STATUS } from "./errors.ts";
import { forward, responseTo } from "./exchange.ts";

/** `work` gives the response if there is one, and otherwise what to say with a 202. */
function* answer(work: () => Work<[response: unknown, meanwhile: object]>): Job<Answer> {
  try {
    const [response, meanwhile] = yield* jobOf(work);
    return { status: response ? 200 : 202, body: JSON.stringify(response ?? meanwhile) };
  } catch (thrown) {
    const error = refusalOf(thrown);
    return { status: STATUS[error.code], body: JSON.stringify({ error }) };
  }
}

export const dcpRequests = {
  request: (client: Client, { vault, body }: { vault: string; body: Uint8Array }): Job<Answer> =>
    answer(function* () {
      const { id, response } = yield* forward(client, vault, {
        payload: parseObject(body),
        original: body,
      });
      return [response, { accepted: true, request_id: id }];
    }),

  response: ({ room }: Client, id: string): Job<Answer> =>
    answer(() => [responseTo(room, id), { pending: true, request_id: id }]),
};
