/** The DCP relay for agents that use HTTP. */
import type { Answer, Client } from "../../connection/dialect.ts";
import { parseObject } from "../../shared/json.ts";
import { refusalOf, STATUS } from "./errors.ts";
import { forward, responseTo } from "./exchange.ts";

/** `work` gives the response if there is one, and otherwise what to say with a 202. */
function answer(work: () => [response: unknown, meanwhile: object]): Answer {
  try {
    const [response, meanwhile] = work();
    return { status: response ? 200 : 202, body: JSON.stringify(response ?? meanwhile) };
  } catch (thrown) {
    const error = refusalOf(thrown);
    return { status: STATUS[error.code], body: JSON.stringify({ error }) };
  }
}

export const dcpRequests = {
  request: (client: Client, { vault, body }: { vault: string; body: Uint8Array }): Answer =>
    answer(() => {
      const { id, response } = forward(client, vault, {
        payload: parseObject(body),
        original: body,
      });
      return [response, { accepted: true, request_id: id }];
    }),

  response: ({ room }: Client, id: string): Answer =>
    answer(() => [responseTo(room, id), { pending: true, request_id: id }]),
};
