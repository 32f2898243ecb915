/**
 * Owns the object's one alarm. A room that stores anything always has it set, so that no storage is left
 * behind for ever. Setting it is billed as a row, so it is only ever moved to an earlier time.
 */
import { report } from "../shared/faults.ts";

export interface AlarmClock {
  now(): number;
  getAlarm(): Promise<number | null>;
  setAlarm(time: number): void;
}

export const clockOf = (storage: DurableObjectStorage): AlarmClock => ({
  now: () => Date.now(),
  getAlarm: () => storage.getAlarm(),
  setAlarm: (time) => void storage.setAlarm(Math.ceil(time)),
});

export interface Outlook {
  /** When the task next has work. A task that has had to stop halfway gives the present. */
  due: number;
  /** It has something that the room must not be deleted with. */
  keepsRoom: boolean;
}

/** Does one slice of whatever is due. */
export type Task = () => Outlook;

/** Alarms are at least this part of a time to live apart. What has expired is never read meanwhile. */
export const ALARM_SPACING = 0.01;
const RETRY_MS = 60_000;

export class Scheduler {
  /** The room has been deleted. Whatever was awaiting an answer meanwhile must write nothing more. */
  isStopped = false;
  readonly #clock: AlarmClock;
  readonly #hasStorage: () => boolean;
  readonly #tasks: Task[] = [];
  /** When the alarm is set for, or Infinity if it is not. Unset until the platform has been asked. */
  #alarm: { at: number } | undefined;
  /** Set while the tasks run. */
  #asked: number[] | undefined;

  constructor(clock: AlarmClock, hasStorage: () => boolean) {
    this.#clock = clock;
    this.#hasStorage = hasStorage;
  }

  add(task: Task): void {
    this.#tasks.push(task);
  }

  /** Sets the alarm of a room that had no storage, and so has none. */
  start(time: number): void {
    this.#set(time);
  }

  wakeBy(time: number): void {
    if (this.isStopped || time === Infinity) return;
    if (this.#asked) this.#asked.push(time);
    else if (!this.#alarm) void this.check().then(() => this.#alarm && this.wakeBy(time));
    else if (time < this.#alarm.at) this.#set(time);
  }

  /** The platform cannot have given up an alarm that is not yet due. */
  get mayBeLost(): boolean {
    return !this.#alarm || this.#alarm.at <= this.#clock.now();
  }

  /** Sets the alarm again if it is lost, as it is once its handler has thrown on every retry. */
  async check(): Promise<void> {
    const known = this.#alarm;
    try {
      const at = await this.#clock.getAlarm();
      // It has been set in the meantime.
      if (this.#alarm !== known && this.#alarm?.at !== Infinity) return;
      if (at === null && this.#hasStorage()) this.#set(this.#clock.now());
      else this.#alarm = { at: at ?? Infinity };
    } catch (error) {
      report(error, "alarm");
    }
  }

  /** Gives each task a turn, so that none waits for another. True if the room is to be deleted. */
  run(): boolean {
    // What a task asks for meanwhile is noted, and the alarm is set once.
    this.#alarm = { at: 0 };
    const asked: number[] = [];
    this.#asked = asked;
    const outlooks = this.#tasks.map((task): Outlook => {
      try {
        return task();
      } catch (error) {
        report(error, "alarm");
        return { due: this.#clock.now() + RETRY_MS, keepsRoom: true };
      }
    });
    this.#asked = undefined;
    if (!asked.length && !outlooks.some(({ keepsRoom }) => keepsRoom)) return true;
    this.#set(Math.min(...asked, ...outlooks.map(({ due }) => due)));
    return false;
  }

  #set(at: number): void {
    this.#alarm = { at };
    this.#clock.setAlarm(at);
  }
}
