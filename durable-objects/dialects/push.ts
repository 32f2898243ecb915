/** A member's requests to be sent Web Push, or no longer. */
import type { Answer, Client } from "../connection/dialect.ts";
import type { Sender } from "../log/rows.ts";
import type { PushTarget } from "../shared/web-push.ts";

const DONE: Answer = { status: 200, body: "{}" };

export const pushRequests = {
  enable(
    { room, rights }: Client,
    input: { member: Sender; target: PushTarget; labels: string[] },
  ): Answer {
    room.push.enable(input.member, rights, input.target, input.labels);
    return DONE;
  },

  disable(
    { room, rights }: Client,
    input: { member: Sender; endpoint: string | undefined },
  ): Answer {
    room.push.disable(input.member, rights, input.endpoint);
    return DONE;
  },
};
