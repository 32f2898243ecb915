/** What one client runs on: a wall clock of its own, and a page. */
export class Machine {
  skewMs = 0;
  #listeners = [];

  listen(type, listener, options) {
    this.#listeners.push({ type, listener });
    options?.signal?.addEventListener("abort", () => this.unlisten(type, listener));
  }

  unlisten(type, listener) {
    this.#listeners = this.#listeners.filter(
      (each) => each.type !== type || each.listener !== listener,
    );
  }

  dispatch(type, event) {
    for (const each of this.#listeners) if (each.type === type) each.listener(event);
  }
}
