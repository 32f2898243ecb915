import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { Callers } from "../../client/trystero/callers.ts";

beforeEach(() => vi.useFakeTimers({ now: 0 }));
afterEach(() => vi.useRealTimers());

function watch({ isConnected = () => false, answer = () => {} } = {}) {
  const reminders = [];
  const callers = new Callers(isConnected, (member) => {
    reminders.push([member, Date.now() / 1000]);
    answer();
  });
  callers.called("peer", "first");
  return { callers, reminders };
}

test("reminders end although each wakes a passive peer, which announces itself", () => {
  const { callers, reminders } = watch({
    answer: () => setTimeout(() => callers.called("peer", "first"), 2000),
  });
  vi.advanceTimersByTime(3_600_000);
  expect(reminders.map(([, at]) => at)).toEqual([5, 15, 25, 35, 55, 95, 175]);
  expect([vi.getTimerCount(), callers.memberOf("peer")]).toEqual([0, undefined]);
});

test("reminders follow a peer whose return was missed, and end when it is connected", () => {
  const { callers, reminders } = watch({ isConnected: () => Date.now() > 20_000 });
  vi.advanceTimersByTime(6000);
  callers.spoke("peer", "second");
  vi.runAllTimers();
  expect(reminders).toEqual([
    ["first", 5],
    ["second", 15],
  ]);
});

test("a peer that comes back starts afresh, and no timer outlives the room", () => {
  const { callers, reminders } = watch();
  vi.advanceTimersByTime(4000);
  callers.called("peer", "second");
  vi.advanceTimersByTime(6000);
  callers.clear();
  expect([reminders, vi.getTimerCount()]).toEqual([[["second", 9]], 0]);
});
