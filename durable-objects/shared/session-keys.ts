/** An HTTP session's secret key names its member, so that the Worker can authorise each later request. */
import { randomId } from "../../protocol/bytes.ts";
import { nameFromSegment } from "../../protocol/names.ts";

interface Holder {
  id: string;
  user?: string | undefined;
}

export const newSessionKey = ({ id, user }: Holder): string =>
  `${randomId()}${user === undefined ? "" : `~${encodeURIComponent(user)}`} ${id}`;

export function holderOfKey(key: string): Holder {
  const id = key.slice(key.indexOf(" ") + 1);
  const [, user] = /^[\w-]*(~\S*) /.exec(key) ?? [];
  return user ? { id, user: nameFromSegment(user, "user") } : { id };
}
