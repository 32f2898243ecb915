/** The DCP relay for agents that use HTTP. */
import type { RoomRules } from "../../room/rules.ts";
import { parseObject } from "../json.ts";
import { refusalOf, STATUS } from "./errors.ts";
import { responseTo, submit } from "./exchange.ts";

export interface Answer {
  status: number;
  json: string;
}

/** `work` gives the response if there is one, and otherwise what to say with a 202. */
function answer(work: () => [response: unknown, meanwhile: object]): Answer {
  try {
    const [response, meanwhile] = work();
    return { status: response ? 200 : 202, json: JSON.stringify(response ?? meanwhile) };
  } catch (thrown) {
    const error = refusalOf(thrown);
    return { status: STATUS[error.code], json: JSON.stringify({ error }) };
  }
}

export const postRequest = (room: RoomRules, vault: string, body: Uint8Array): Answer =>
  answer(() => {
    const { id, response } = submit(room, vault, parseObject(body));
    return [response, { accepted: true, request_id: id }];
  });

export const getResponse = (room: RoomRules, id: string): Answer =>
  answer(() => [responseTo(room, id), { pending: true, request_id: id }]);
