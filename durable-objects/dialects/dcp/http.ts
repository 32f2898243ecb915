/** The DCP relay for agents that use HTTP. */

import { parseObject } from "../../shared/json.ts";
import type { Answer, GuestRoom } from "../dialect.ts";
import { refusalOf, STATUS } from "./errors.ts";
import { responseTo, submit } from "./exchange.ts";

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
  request: (room: GuestRoom, { vault, body }: { vault: string; body: Uint8Array }): Answer =>
    answer(() => {
      const { id, response } = submit(room, vault, parseObject(body));
      return [response, { accepted: true, request_id: id }];
    }),

  response: (room: GuestRoom, id: string): Answer =>
    answer(() => [responseTo(room, id), { pending: true, request_id: id }]),
};
