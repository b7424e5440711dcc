// These are the buttons and sliders for the tools, the fill and the view.
import { byId, counted, setText } from "./dom.js";
import { TOOLS } from "./tools.js";

const LARGEST_BRUSH = 1024;

export class Controls {
  #scan = {}; // as it was last shown

  constructor({ view, session, painter, pointer }) {
    Object.assign(this, { view, session, painter, pointer });
    const clicks = {
      undo: () => session.act({ do: "undo" }),
      redo: () => session.act({ do: "redo" }),
      save: () => session.run("save"),
      cancel: () => session.run("cancel"),
      seed: () => session.settled().then(() => session.act({ do: "seed", seed: session.scan.seed + 1 })),
      fit: () => view.fit(),
      actual: () => view.zoomTo(1),
      mask: () => this.showMask(!painter.showsMask),
      original: () => this.showOriginal(!painter.showsOriginal),
      invert: () => this.#changeLook({ inverted: 1 - painter.look.inverted }),
      contrast: () => this.#changeLook({ contrast: 1 - painter.look.contrast }),
    };
    for (const [id, act] of Object.entries(clicks)) byId(id).addEventListener("click", act);
    for (const button of byId("tools").children) button.addEventListener("click", () => this.chooseTool(button.value));
    byId("size").addEventListener("input", ({ target }) => this.#setSize(2 ** target.value));
    byId("exposure").addEventListener("input", ({ target }) => this.#changeLook({ exposure: Number(target.value) }));
    byId("pipeline").addEventListener("change", ({ target }) => session.act({ do: "pipeline", name: target.value }));
    // The second click of a double click would save again, or approve the next scan unseen.
    addEventListener("click", (event) => event.detail > 1 && event.target.closest("#save, #approve") && event.stopPropagation(), true);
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
    this.pointer.set({ tool, hasUsedTool: false });
    this.painter.update();
    for (const button of byId("tools").children) button.ariaPressed = String(button.value === tool);
    if (TOOLS[tool].showsMask) this.showMask(true);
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
    byId("contrast").ariaPressed = String(Boolean(look.contrast));
    byId("exposure-value").textContent = `${look.exposure > 0 ? "+" : ""}${look.exposure.toFixed(2)}`;
  }

  #show() {
    const { scan, hasUnsent, isBusy, running, state } = this.session;
    if (scan && scan.id !== this.#scan.id) this.#open(scan);
    for (const id of ["seed", "pipeline"]) byId(id).disabled = !scan;
    for (const id of ["save", "approve"]) byId(id).disabled = !scan || isBusy;
    for (const element of document.querySelectorAll(".archive-only")) element.hidden = !state.archive;
    byId("undo").disabled = !scan || !(scan.canUndo || hasUnsent);
    byId("redo").disabled = !scan || !(scan.canRedo || hasUnsent);
    setText("name", scan?.name ?? "");
    setText("facts", scan ? `${counted(scan.width)} × ${counted(scan.height)}, ${scan.samples}` : "");
    if (!scan) return;
    if (!hasUnsent && byId("pipeline").value !== scan.pipeline) byId("pipeline").value = scan.pipeline;
    byId("pipeline").title = scan.pipelines[scan.pipeline];
    byId("seed").title = `The seed is ${scan.seed}`;
    if (scan.key !== this.#scan.key && (scan.detected || running?.label === "Detection")) this.showMask(true);
    this.#scan = scan;
  }

  #open(scan) {
    byId("pipeline").replaceChildren(...Object.keys(scan.pipelines).map((name) => new Option(name, name)));
    if (scan.key === this.#scan.key) return; // the same scan was opened again, so the view stays
    this.#scan = { id: scan.id };
    document.title = `${scan.name} – scanmend`;
    this.pointer.finish();
    this.pointer.source.choose(null);
    this.view.open(scan);
  }
}
