// One channel, or one pair's direct messages: a feed, and what the page knows of it.
import { openFeed } from "/signal/client/signalbox.js";

const PAGE = 50;

export class Conversation {
  /** By `seq`. */
  entries = new Map();
  /** What this page has sent, until it is stored. */
  waiting = new Set();
  hasGap = false;
  hasEarlier = false;

  /** `changed` is called whenever there is something else to show. */
  constructor(room, label, changed) {
    this.label = label;
    this.changed = changed;
    this.feed = openFeed(room, { label });
    this.feed.onGap(({ reason }) => {
      if (reason === "reset") this.entries.clear();
      this.hasGap ||= reason !== "deleted";
      changed();
    });
    const onCaughtUp = ({ more }) => this.#add([], more);
    this.feed.subscribe((data, info) => this.#add([{ data, ...info }]), { last: PAGE, onCaughtUp });
  }

  get lines() {
    return [...this.entries.values()].sort((a, b) => a.seq - b.seq);
  }

  async send(data) {
    this.waiting.add(data);
    this.changed();
    try {
      await this.feed.publish(data);
    } finally {
      this.waiting.delete(data);
      this.changed();
    }
  }

  async loadEarlier() {
    const { entries, more } = await this.feed.history({
      before: this.lines[0]?.cursor,
      limit: PAGE,
    });
    this.#add(entries, more);
  }

  #add(entries, more = this.hasEarlier) {
    for (const entry of entries) this.entries.set(entry.seq, entry);
    this.hasEarlier = more;
    this.changed();
  }
}
