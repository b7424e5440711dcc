// These are the buttons and sliders for one scan. Names and messages enter the page only as text, never as HTML.
import { ask } from "./api.js";

export const byId = (id) => document.getElementById(id);
const LARGEST_BRUSH = 1024;
const counted = (value) => value.toLocaleString("en");

export class Controls {
  #scan = null; // the identifier of the scan that is shown
  #rank = null;
  #sensitivity = null; // as the server last had it

  constructor({ view, session, painter, pointer }) {
    Object.assign(this, { view, session, painter, pointer });
    const clicks = {
      undo: () => session.act({ do: "undo" }),
      redo: () => session.act({ do: "redo" }),
      save: () => session.run("save"),
      cancel: () => session.run("cancel"),
      seed: () => session.settled().then(() => session.act({ do: "seed", seed: session.scan.seed + 1 })),
      detect: () => this.#detect(),
      "previous-mark": () => this.#stepToMark(-1),
      "next-mark": () => this.#stepToMark(1),
      fit: () => view.fit(),
      actual: () => view.zoomTo(1),
      mask: () => this.showMask(!painter.showsMask),
      original: () => this.showOriginal(!painter.showsOriginal),
      invert: () => this.#changeLook({ inverted: 1 - painter.look.inverted }),
    };
    for (const [id, act] of Object.entries(clicks)) byId(id).addEventListener("click", act);
    for (const button of byId("tools").children) button.addEventListener("click", () => this.chooseTool(button.value));
    byId("size").addEventListener("input", ({ target }) => this.#setSize(2 ** target.value));
    byId("exposure").addEventListener("input", ({ target }) => this.#changeLook({ exposure: Number(target.value) }));
    byId("pipeline").addEventListener("change", ({ target }) => session.act({ do: "pipeline", name: target.value }));
    byId("sensitivity").addEventListener("input", () => this.#showSensitivity());
    byId("sensitivity").addEventListener("change", () => session.scan.detected && this.#detect());
    // After a click the keys belong to the picture again, or Space would press the same button once more.
    addEventListener("click", (event) => event.detail && event.target.closest("button, summary") && view.canvas.focus());
    for (const select of document.querySelectorAll("select")) {
      select.addEventListener("pointerdown", () => select.addEventListener("change", () => view.canvas.focus(), { once: true }));
    }
    view.addEventListener("change", () => (byId("zoom").textContent = `${Number((100 * view.scale).toPrecision(3))}%`));
    session.addEventListener("change", () => this.#show());
    this.chooseTool("brush");
    this.#setSize(pointer.size);
    this.#changeLook({});
  }

  chooseTool(tool) {
    if (tool === "copy" && this.pointer.tool === "copy") this.pointer.source.choose(null); // a finger has no Alt key
    this.pointer.set({ tool });
    this.painter.update();
    for (const button of byId("tools").children) button.ariaPressed = String(button.value === tool);
    if (tool === "protect" || tool === "drop") this.showMask(true); // they change nothing else that can be seen
  }

  resizeBrush(direction) {
    const { size } = this.pointer;
    this.#setSize(direction > 0 ? Math.max(size * 1.25, size + 1) : Math.min(size / 1.25, size - 1));
  }

  showMask(showsMask) {
    this.painter.set({ showsMask });
    byId("mask").ariaPressed = String(showsMask);
  }

  showOriginal(showsOriginal) {
    this.painter.set({ showsOriginal });
    byId("original").ariaPressed = String(showsOriginal);
  }

  /** Drop the highlighted mark, and go to the next smaller one. */
  dropHighlighted() {
    const mark = this.painter.highlight;
    if (!mark) return;
    this.painter.set({ highlight: null });
    this.session.act({ do: "drop", x: mark.x, y: mark.y, reach: 0 });
    this.#stepToMark(0);
  }

  #setSize(wanted) {
    const size = Math.min(Math.max(Math.round(wanted), 1), LARGEST_BRUSH);
    this.pointer.set({ size });
    byId("size").value = Math.log2(size);
    byId("size").ariaValueText = byId("size-value").textContent = `${size} px`;
  }

  #changeLook(changes) {
    const look = { ...this.painter.look, ...changes };
    this.painter.set({ look });
    byId("invert").ariaPressed = String(Boolean(look.inverted));
    byId("exposure-value").textContent = `${look.exposure > 0 ? "+" : ""}${look.exposure.toFixed(2)}`;
  }

  #showSensitivity() {
    byId("sensitivity-value").textContent = Number(byId("sensitivity").value).toFixed(2);
  }

  #detect() {
    this.#rank = null;
    this.showMask(true);
    this.session.run("detect", { sensitivity: Number(byId("sensitivity").value) });
  }

  async #stepToMark(step) {
    const { session, view } = this;
    await session.settled();
    try {
      const rank = this.#rank === null ? Math.min(step, 0) : this.#rank + step;
      const mark = await ask("mark", { scan: session.scan.id, rank });
      this.#rank = mark.rank ?? null;
      byId("rank").textContent = mark.count ? `${counted(mark.rank + 1)} of ${counted(mark.count)}` : "No marks";
      this.painter.set({ highlight: mark.count ? mark : null });
      if (!mark.count) return;
      const room = 0.6 * Math.min(view.canvas.width / (mark.right - mark.left), view.canvas.height / (mark.bottom - mark.top));
      const scale = 2 ** Math.floor(Math.log2(Math.min(room, Math.max(view.scale, view.density))));
      view.show([(mark.left + mark.right) / 2, (mark.top + mark.bottom) / 2], scale);
      this.showMask(true);
    } catch (error) {
      session.report(error);
    }
  }

  #show() {
    const { scan, hasUnsent, state } = this.session;
    const isBusy = state.job?.status === "running";
    if (scan && scan.id !== this.#scan) this.#open(scan);
    for (const id of ["seed", "pipeline", "previous-mark", "next-mark"]) byId(id).disabled = !scan;
    for (const id of ["save", "approve", "detect", "sensitivity"]) byId(id).disabled = !scan || isBusy;
    byId("undo").disabled = !scan || !(scan.canUndo || hasUnsent);
    byId("redo").disabled = !scan || !(scan.canRedo || hasUnsent);
    byId("name").textContent = scan?.name ?? "";
    byId("facts").textContent = scan ? `${counted(scan.width)} × ${counted(scan.height)}, ${scan.samples}` : "";
    byId("saved").textContent = !scan || hasUnsent ? "" : scan.approved ? "Approved" : scan.saved ? "Saved" : "";
    if (!scan) return;
    if (!hasUnsent && byId("pipeline").value !== scan.pipeline) byId("pipeline").value = scan.pipeline;
    byId("pipeline").title = scan.pipelines[scan.pipeline];
    byId("seed").title = `The seed is ${scan.seed}`;
    if (scan.sensitivity !== this.#sensitivity) byId("sensitivity").value = this.#sensitivity = scan.sensitivity;
    this.#showSensitivity();
  }

  #open(scan) {
    [this.#scan, this.#rank, this.#sensitivity] = [scan.id, null, null];
    document.title = `${scan.name} – scanmend`;
    byId("pipeline").replaceChildren(...Object.keys(scan.pipelines).map((name) => new Option(name, name)));
    byId("rank").textContent = "Marks by size";
    this.pointer.cancel();
    this.pointer.source.choose(null);
    this.painter.set({ highlight: null });
    if (scan.detected || this.session.state.job?.label === "Detection") this.showMask(true);
    this.view.open(scan);
  }
}
