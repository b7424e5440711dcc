// The outbox holds the actions that the server has not yet stored. They are also in the browser's own storage, so a
// tab that is opened later delivers what a closed one could not.

const PREFIX = "unsent ";

export class Outbox {
  /** Each entry has an `action`, and the `key` and `name` of its scan. The oldest is first. */
  entries = [];
  #time = 0;

  of(scan) {
    return this.entries.filter((entry) => entry.key === scan?.key);
  }

  add(action, { key, name }) {
    this.#time = Math.max(Date.now(), this.#time + 1);
    const entry = { action, key, name, time: this.#time };
    this.entries.push(entry);
    withStorage((storage) => storage.setItem(PREFIX + action.id, JSON.stringify(entry)));
    return entry;
  }

  remove(entry) {
    this.entries = this.entries.filter((other) => other !== entry);
    withStorage((storage) => storage.removeItem(PREFIX + entry.action.id));
  }

  /** Take over what other tabs have left for a scan. The server applies an action once, however often it is sent. */
  adopt(scan) {
    withStorage((storage) => {
      const own = new Set(this.entries.map((entry) => PREFIX + entry.action.id));
      const names = Object.keys(storage).filter((name) => name.startsWith(PREFIX) && !own.has(name));
      const left = names.map((name) => JSON.parse(storage.getItem(name))).filter((entry) => entry.key === scan.key);
      this.entries = [...this.entries, ...left].sort((a, b) => a.time - b.time);
    });
  }
}

export function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null; // it is full or forbidden, and the tab still has all in its memory
  }
}
