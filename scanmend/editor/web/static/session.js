// The session holds this tab's copy of the server's state, and the actions that have yet to reach the server.
import { ask, command } from "./api.js";

const POLL_MS = 1000;
const BUSY_POLL_MS = 200;
const MOST_POINTS_AT_ONCE = 100_000;

/** The session sends a "change" event when the state is new, and a "failure" event with an error as its detail. */
export class Session extends EventTarget {
  state = { scan: null, job: null, archive: null, fault: "", warnings: [] };
  /** The page draws these strokes until the tiles show them. Each gets the first `revision` that includes it. */
  strokes = [];
  reachable = true;
  #unsent = [];
  #turn = Promise.resolve();
  #timer;

  get scan() {
    return this.state.scan;
  }

  get hasUnsent() {
    return this.#unsent.length > 0;
  }

  /** Queue an action and return its identifier, by which the server applies it once however often it is sent. */
  act(fields) {
    const entry = { action: { ...fields, id: crypto.randomUUID() }, scan: this.scan.id, began: performance.now() };
    this.#unsent.push(entry);
    if (fields.points) this.strokes.push(entry);
    this.#inTurn(() => this.#send());
    this.dispatchEvent(new Event("change"));
    return entry.action.id;
  }

  /** Send a command after the queued actions, so that Save includes the last stroke. */
  run(name, fields = {}) {
    const scan = this.scan?.id;
    return this.#inTurn(async () => {
      await this.#send();
      this.#take(await command(name, { scan, ...fields }));
    });
  }

  async settled() {
    await this.#turn;
  }

  poll() {
    this.#inTurn(async () => {
      await this.#send();
      const state = await ask("state");
      if (!this.reachable || JSON.stringify(state) !== JSON.stringify(this.state)) this.#take(state);
    });
  }

  /** Send the queued actions at once, because the tab is being closed. */
  flush() {
    if (this.hasUnsent) this.#post(this.#unsent).catch(() => {});
  }

  report(error) {
    this.dispatchEvent(new CustomEvent("failure", { detail: error }));
  }

  // Requests go one at a time, so that an older answer never replaces a newer one.
  #inTurn(work) {
    this.#turn = this.#turn.then(work).then(
      () => this.#pollLater(),
      (error) => {
        if (error.status || this.reachable) this.report(error);
        this.reachable = Boolean(error.status);
        this.#pollLater();
      },
    );
    return this.#turn;
  }

  #pollLater() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.poll(), this.state.job?.status === "running" ? BUSY_POLL_MS : POLL_MS);
  }

  #post(entries) {
    return command("act", { scan: entries[0].scan, actions: entries.map((entry) => entry.action) });
  }

  async #send() {
    while (this.hasUnsent) {
      let points = 0;
      const batch = this.#unsent.filter((entry, i) => (points += entry.action.points?.length ?? 1) < MOST_POINTS_AT_ONCE || !i);
      try {
        const state = await this.#post(batch);
        for (const entry of batch) entry.revision = state.scan?.revision;
        this.#unsent.splice(0, batch.length);
        this.#take(state);
      } catch (error) {
        // A full disk or a broken tunnel may pass, so those actions are tried again. A refusal is final.
        if (error.status < 500) {
          this.#unsent.splice(0, batch.length);
          this.strokes = this.strokes.filter((entry) => !batch.includes(entry));
          this.dispatchEvent(new Event("change"));
        }
        throw error;
      }
    }
  }

  #take(state) {
    if (!this.reachable) this.dispatchEvent(new Event("reconnect"));
    this.reachable = true;
    if (state.scan?.id !== this.scan?.id) this.strokes = [];
    this.state = state;
    this.dispatchEvent(new Event("change"));
  }
}
