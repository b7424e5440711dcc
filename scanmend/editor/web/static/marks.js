// These controls count the marks, and step through them from the largest to the smallest.
import { ask } from "./api.js";
import { byId, counted, setText } from "./dom.js";

const BEFORE_ALL = { pixels: 2 ** 53 - 1, first: -1 };

export class Marks {
  #place = null; // the mark that was last stepped to; the next step starts there even if it has been dropped
  #count = null; // of the marks, with the `version` of the mask that it is true for
  #scan = {};
  #turn = Promise.resolve();
  #isRecounting = false;

  constructor({ view, session, painter, controls }) {
    Object.assign(this, { view, session, painter, controls });
    byId("previous-mark").addEventListener("click", () => this.#step(-1));
    byId("next-mark").addEventListener("click", () => this.#step(1));
    session.addEventListener("change", () => this.#follow());
    painter.addEventListener("frame", () => this.#show());
  }

  /** Drop the mark in the frame, and go to the next smaller one. */
  dropFramed() {
    const mark = this.painter.highlight;
    if (!mark) return;
    this.painter.set({ highlight: null });
    this.session.act({ do: "drop", x: mark.x, y: mark.y, reach: 0 });
    this.#step(1);
  }

  get #version() {
    const { scan } = this.session;
    return scan && `${scan.id} ${scan.revision}`;
  }

  #follow() {
    const { scan, connected } = this.session;
    for (const id of ["previous-mark", "next-mark"]) byId(id).disabled = !scan;
    if (scan?.key !== this.#scan.key) this.#count = null;
    if (["key", "detected", "sensitivity"].some((name) => scan?.[name] !== this.#scan[name])) {
      this.#place = null;
      this.painter.set({ highlight: null });
    }
    this.#scan = scan ?? {};
    if (scan && connected && (scan.detected || this.#count) && this.#count?.version !== this.#version) this.#recount();
    this.#show();
  }

  async #recount() {
    if (this.#isRecounting) return;
    this.#isRecounting = true;
    const answer = await this.#inTurn(async () => {
      const framed = this.painter.highlight;
      const mark = await this.#ask(framed ?? BEFORE_ALL, 0);
      if (framed && framed === this.painter.highlight) this.painter.set({ highlight: mark.pixels ? mark : null });
      return mark;
    });
    this.#isRecounting = false;
    if (answer) this.#follow();
  }

  #step(step) {
    this.#inTurn(async () => {
      const { view, session } = this;
      await session.settled();
      const mark = await this.#ask(this.#place ?? BEFORE_ALL, step);
      this.#place = mark.pixels ? mark : null;
      this.painter.set({ highlight: this.#place });
      if (!this.#place) return;
      const room = 0.6 * Math.min(view.canvas.width / (mark.right - mark.left), view.canvas.height / (mark.bottom - mark.top));
      const scale = 2 ** Math.floor(Math.log2(Math.min(room, Math.max(view.scale, view.density))));
      view.show([(mark.left + mark.right) / 2, (mark.top + mark.bottom) / 2], scale);
      this.controls.showMask(true);
    });
  }

  async #ask({ pixels, first }, step) {
    const version = this.#version;
    const mark = await ask("mark", { scan: this.session.scan.id, pixels, first, step });
    this.#count = { marks: mark.count, version };
    return mark;
  }

  #inTurn(work) {
    this.#turn = this.#turn.then(work).catch((error) => {
      if (error.status && error.status !== 409) this.session.tell(error.message, true);
    });
    return this.#turn;
  }

  #show() {
    const count = this.#count?.marks;
    const framed = this.painter.highlight;
    if (!this.#count) setText("rank", "Marks by size");
    else if (this.#count.version !== this.#version) setText("rank", "Counting…");
    else if (framed) setText("rank", `${counted(framed.rank + 1)} of ${counted(count)}`);
    else setText("rank", count ? `${counted(count)} ${count === 1 ? "mark" : "marks"}` : "No marks");
  }
}
