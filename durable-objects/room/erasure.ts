/** Erases what a room has of one user: their entries, their own feeds, and mail from and to them. */
import type { Range } from "../../protocol/frames.ts";
import type { Log } from "../log/log.ts";
import type { Job } from "../log/meter.ts";
import type { RoomParts } from "./room.ts";

const AT_ONCE = 100;

/** Looks through a log in slices. `remove` gives the ranges that it has left for another call. */
function* removeFrom(
  room: RoomParts,
  find: () => Log | undefined,
  user: string,
  remove: (ranges: Range[]) => Range[],
): Job {
  // What comes from now on is not this user's, unless they have been let in again.
  const { epoch, last } = find()?.head ?? { last: 0 };
  for (let seq = 0; seq < last; yield) {
    const log = find();
    if (log?.head.epoch !== epoch || !log) return;
    const isSpent = room.meter.startSlice();
    let ranges: Range[] = [];
    const rows = log.scan(seq, last);
    seq = last;
    for (const row of rows) {
      if ([row.user ?? row.sender, row.sub].includes(user)) ranges.push([row.first, row.last]);
      room.meter.items(1);
      if (ranges.length < AT_ONCE && !isSpent()) continue;
      seq = row.last;
      break;
    }
    while (ranges.length && find()?.head.epoch === epoch) {
      ranges = remove(ranges);
      yield;
    }
  }
}

export function* erase(room: RoomParts, user: string): Job {
  const { feeds, members, mailboxes } = room;
  for (const name of feeds.names()) {
    if (name.user !== user)
      yield* removeFrom(
        room,
        () => feeds.find(name),
        user,
        (ranges) => feeds.erase(name, ranges),
      );
    else if (feeds.find(name)) feeds.delete(name, undefined);
    yield;
  }
  for (let some = members.after("", AT_ONCE); some.length; ) {
    const ids = some.map(({ id }) => id);
    for (const id of ids) {
      const record = members.find(id);
      const isOwn = record && [record.user ?? id, record.sub].includes(user);
      if (isOwn) mailboxes.delete(record);
      else
        yield* removeFrom(
          room,
          () => mailboxes.find(id),
          user,
          (ranges) => mailboxes.erase(id, ranges),
        );
      yield;
    }
    some = members.after(ids.at(-1) as string, AT_ONCE);
  }
  // A log that is dropped leaves its rows for later, which would be after the answer.
  while (!feeds.clearDropped() || !members.logs.clearVacated()) yield;
}
