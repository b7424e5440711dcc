// The session is the one state from which the page is drawn: what the server last said, and what it has yet to be told.
import { ask, command, fetchSecret } from "./api.js";
import { Outbox } from "./outbox.js";

const POLL_MS = 1000;
const BUSY_POLL_MS = 200;
const NOTICE_MS = 6000;

/** The session sends a "change" event when anything in it is new, and a "command" event before each command. */
export class Session extends EventTarget {
  state = { scan: null, job: null, archive: null, fault: "", problems: [], choices: {}, warnings: [] };
  outbox = new Outbox();
  /** The page draws these strokes until the tiles show them. Each gets the first `revision` that includes it. */
  strokes = [];
  offline = ""; // why the server cannot be reached
  unstored = ""; // why the server cannot store the next action
  request = null; // the `name` of the request that is on its way, and `since` when
  #notice = { until: 0 };
  #commands = [];
  #turn = Promise.resolve();
  #timer;

  get scan() {
    return this.state.scan;
  }

  get connected() {
    return !this.offline;
  }

  /** This is the job that is known to be running. */
  get running() {
    return this.connected && this.state.job?.status === "running" ? this.state.job : null;
  }

  get isBusy() {
    return Boolean(this.running) || this.#commands.length > 0;
  }

  get hasUnsent() {
    return this.outbox.of(this.scan).length > 0;
  }

  /** This is the identifier of the action that an undo would take back, or of any that is still on its way. */
  get lastAction() {
    return this.outbox.of(this.scan).at(-1)?.action.id ?? this.scan?.last;
  }

  /** This is the answer to what the user has just done, with its `text` and whether it `isRefusal`. */
  get notice() {
    return performance.now() < this.#notice.until ? this.#notice : null;
  }

  tell(text, isRefusal = false) {
    this.#notice = { text, isRefusal, until: performance.now() + NOTICE_MS };
    this.#changed();
  }

  /** Queue an action for a scan, and return the action's identifier. */
  act(fields, scan = this.scan) {
    const entry = this.outbox.add({ ...fields, id: crypto.randomUUID() }, scan);
    entry.began = performance.now();
    if (fields.points && scan.key === this.scan?.key) this.strokes.push(entry);
    this.#notice.until = 0;
    this.#inTurn(() => this.#send());
    this.#changed();
    return entry.action.id;
  }

  /** Send a command after the queued actions, so that Save includes the last stroke. Return whether it was taken. */
  async run(name, fields = {}) {
    if (this.#commands.includes(name)) return false;
    const scan = name === "approve" ? this.scan?.id : this.scan?.key; // an approval is of the very result that is shown
    this.dispatchEvent(new Event("command"));
    this.#commands.push(name);
    this.#notice.until = 0;
    this.#changed();
    const isTaken = await this.#inTurn(async () => {
      if (!(await this.#send()) && name !== "cancel") return false;
      this.#take(await this.#awaiting(name, command(name, { scan, ...fields })));
      return true;
    });
    this.#commands = this.#commands.filter((other) => other !== name);
    this.#changed();
    return isTaken;
  }

  async settled() {
    await this.#turn;
  }

  poll() {
    this.#inTurn(async () => {
      await fetchSecret();
      const state = await this.#awaiting("state", ask("state"));
      if (this.offline || JSON.stringify(state) !== JSON.stringify(this.state)) this.#take(state);
      await this.#send();
    });
  }

  /** Send the queued actions at once, because the tab is being closed. */
  flush() {
    const actions = this.outbox.of(this.scan).map((entry) => entry.action);
    if (actions.length) command("act", { scan: this.scan.key, actions }).catch(() => {});
  }

  // Requests go one at a time, so that an older answer never replaces a newer one.
  #inTurn(work) {
    this.#turn = this.#turn
      .then(work)
      .catch((error) => {
        this.offline = error.status ? "" : error.message;
        if (error.status) this.tell(error.message, true);
        else this.#changed();
        return false;
      })
      .finally(() => {
        clearTimeout(this.#timer);
        this.#timer = setTimeout(() => this.poll(), this.running ? BUSY_POLL_MS : POLL_MS);
      });
    return this.#turn;
  }

  #awaiting(name, answer) {
    this.request = { name, since: performance.now() };
    return answer.finally(() => (this.request = null));
  }

  /** Deliver the actions for the open scan in their order, and return whether none is left. */
  async #send() {
    while (this.hasUnsent) {
      const [entry] = this.outbox.of(this.scan);
      try {
        const answer = command("act", { scan: entry.key, actions: [entry.action] });
        const { remark, ...state } = await this.#awaiting(entry.action.do, answer);
        entry.revision = state.scan?.revision;
        this.outbox.remove(entry);
        this.unstored = "";
        this.#take(state);
        if (remark) this.tell(remark);
      } catch (error) {
        if (!error.status) throw error;
        if (error.status === 409) {
          this.#take(await ask("state")); // another scan is open, and the action waits for its own
          return false;
        }
        if (error.status >= 500) {
          this.unstored = error.message; // such as a full disk, which may pass
          this.#changed();
          return false;
        }
        this.outbox.remove(entry);
        this.strokes = this.strokes.filter((other) => other !== entry);
        this.tell(error.message, true);
      }
    }
    return true;
  }

  #take(state) {
    if (state.scan?.id !== this.scan?.id) {
      if (state.scan) this.outbox.adopt(state.scan);
      this.strokes = this.outbox.of(state.scan).filter((entry) => entry.action.points);
    }
    this.offline = "";
    this.state = state;
    this.#changed();
  }

  #changed() {
    this.dispatchEvent(new Event("change"));
  }
}
