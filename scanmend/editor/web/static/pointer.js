// This module turns input from the mouse, a pen or fingers into strokes, panning and zooming.
import { TOOLS } from "./tools.js";

const [LEFT, MIDDLE, PEN_ERASER] = [0, 1, 5];
const MOST_POINTS = 20_000; // of one stroke; a longer one is thinned
const REACH = 8; // CSS pixels

export class Pointer {
  tool = "brush";
  size = 16; // the brush's diameter, in pixels of the scan
  holdsSpace = false;
  hasUsedTool = false;
  #drag = null; // the one pointer that paints or pans
  #fingers = new Map();
  #ends = new Map(); // where each stroke ended, by its identifier, for Shift-click
  #hover = null;
  #hasPen = false;

  constructor(view, session, painter, ring, source) {
    Object.assign(this, { view, session, painter, ring, source });
    const { canvas } = view;
    canvas.addEventListener("pointerdown", (event) => this.#down(event));
    canvas.addEventListener("pointermove", (event) => this.#move(event));
    for (const type of ["pointerup", "pointercancel", "lostpointercapture"]) canvas.addEventListener(type, (event) => this.#up(event));
    canvas.addEventListener("pointerleave", () => this.#showRing(null));
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
    view.addEventListener("change", () => this.#showRing(this.#hover));
    this.set({});
  }

  set(changes) {
    Object.assign(this, changes);
    this.view.canvas.dataset.tool = this.holdsSpace ? "pan" : this.tool;
    this.#showRing(this.#hover);
  }

  get wantsSource() {
    return this.tool === "copy" && !this.source.place;
  }

  /** End the gesture, and keep what it has painted. */
  finish() {
    const { stroke, scan, tool } = this.#drag ?? {};
    this.cancel();
    if (!stroke || (stroke.do === "lasso" && stroke.points.length < 3) || !touchesScan(stroke, scan)) return;
    const isClick = stroke.points.every((point) => distance(point, stroke.points[0]) * this.view.scale < 3 * this.view.density);
    if (stroke.offset?.every((step) => step === 0)) return; // nothing can be copied onto itself
    this.hasUsedTool = true;
    const id = this.session.act(stroke, scan);
    if (stroke.offset) this.source.painted(id, stroke.offset);
    this.#ends.set(id, { point: stroke.points.at(-1), tool, click: isClick ? id : undefined, ink: stroke.ink });
  }

  /** Abandon the gesture, and return whether it was a stroke. */
  cancel() {
    const wasPainting = Boolean(this.#drag?.stroke);
    this.#drag = null;
    this.painter.set({ gesture: null });
    return wasPainting;
  }

  /** Let go of everything when the window loses the focus, because no key or pointer will report its release. */
  release() {
    this.finish();
    this.#fingers.clear();
    this.set({ holdsSpace: false });
  }

  #down(event) {
    if (!this.session.scan) return;
    const { pointerId: id, pointerType, button } = event;
    const at = this.view.onCanvas(event);
    this.view.canvas.focus();
    this.view.canvas.setPointerCapture(id);
    if (pointerType === "pen") {
      this.#hasPen = true;
      if (this.#drag?.isFinger) this.cancel();
      this.#fingers.clear();
    } else if (pointerType === "touch") {
      if (this.#drag && !this.#drag.isFinger) return; // the hand that rests beside the pen
      this.#fingers.set(id, at);
      if (this.#fingers.size > 1) this.cancel(); // the first finger began a pinch, not a stroke
      if (this.#fingers.size > 1 || this.#hasPen) return;
    }
    if (this.#drag) return;
    const drag = { id, at, isFinger: pointerType === "touch" };
    if (button === MIDDLE || this.holdsSpace || this.tool === "pan") {
      event.preventDefault();
      this.#drag = { ...drag, pans: true };
    } else if (this.tool === "drop" && button === LEFT) {
      this.#drag = { ...drag, drops: true };
    } else if (this.tool === "copy" && button === LEFT && (event.altKey || this.wantsSource)) {
      this.#drag = { ...drag, picks: true };
    } else if (button === LEFT || button === PEN_ERASER) {
      this.#drag = { ...drag, scan: this.session.scan, tool: this.tool, stroke: this.#beginStroke(event) };
      this.painter.set({ gesture: this.#drag.stroke, highlight: null });
    }
  }

  #beginStroke(event) {
    const { does, ink: ownInk = "mark", erases: erasingInk = "erase" } = TOOLS[this.tool];
    const erases = event.altKey || event.button === PEN_ERASER;
    const ink = erases ? erasingInk : ownInk;
    const points = [this.#point(event)];
    if (does === "lasso" && event.button === LEFT) return { do: "lasso", ink, points };
    const stroke = does === "trace" && !erases ? { do: "trace", ink, radius: this.#reach, points } : { do: "brush", ink, radius: this.size / 2, points };
    if (ink === "copy") stroke.offset = this.source.offsetFor(points[0]);
    const last = this.#ends.get(this.session.lastAction);
    if (event.shiftKey && last?.tool === this.tool) {
      points.unshift(last.point);
      if (last.ink === ink) stroke.joins = last.click; // so that one undo takes the line and its first click
    }
    return stroke;
  }

  #move(event) {
    const drag = this.#drag;
    const at = this.view.onCanvas(event);
    this.#showRing(event.pointerType === "touch" ? null : at);
    if (drag?.id === event.pointerId) {
      if (drag.pans) this.view.panBy(at[0] - drag.at[0], at[1] - drag.at[1]);
      // Browsers pass on one move for each frame, and keep the others for whoever asks.
      const moves = event.getCoalescedEvents?.() ?? [];
      if (drag.stroke) for (const each of moves.length ? moves : [event]) this.#extend(drag.stroke, each);
      drag.at = at;
    } else if (this.#fingers.has(event.pointerId)) {
      this.#pinch(event.pointerId, at);
    }
    if (this.#fingers.has(event.pointerId)) this.#fingers.set(event.pointerId, at);
  }

  #up(event) {
    const drag = this.#drag;
    this.#fingers.delete(event.pointerId);
    if (drag?.id !== event.pointerId) return;
    if (event.type === "pointercancel" && drag.isFinger) this.cancel(); // the system took it for a palm
    if (event.type === "pointerup" && drag.stroke) this.#extend(drag.stroke, event);
    if (event.type === "pointerup" && drag.drops) this.#drop(event);
    if (event.type === "pointerup" && drag.picks) this.#pick(event);
    this.finish();
  }

  #extend(stroke, event) {
    const point = this.#point(event);
    if (distance(point, stroke.points.at(-1)) < 0.25) return;
    if (stroke.points.length >= MOST_POINTS) stroke.points = stroke.points.filter((_, i) => i % 2 === 0);
    stroke.points.push(point);
    this.painter.update();
  }

  #drop(event) {
    const [x, y] = this.#point(event).map(Math.floor);
    if (touchesScan({ points: [[x, y]] }, this.session.scan)) this.session.act({ do: "drop", x, y, reach: this.#reach });
  }

  #pick(event) {
    const place = this.#point(event);
    if (touchesScan({ points: [place] }, this.session.scan)) this.source.choose(place);
    this.#showRing(this.#hover);
  }

  #pinch(id, at) {
    const before = this.#fingers.get(id);
    const other = [...this.#fingers].find(([key]) => key !== id)?.[1];
    const share = other ? 0.5 : 1;
    this.view.panBy((at[0] - before[0]) * share, (at[1] - before[1]) * share);
    if (other && distance(before, other) > 0) {
      const middle = [(at[0] + other[0]) / 2, (at[1] + other[1]) / 2];
      this.view.zoomTo((this.view.scale * distance(at, other)) / distance(before, other), middle);
    }
  }

  /** This is how far from the pointer, in pixels of the scan, a mark or a crack may lie and still be meant. */
  get #reach() {
    return Math.min(Math.ceil((REACH * this.view.density) / this.view.scale), 1024);
  }

  #point(event) {
    return this.view.inScan(this.view.onCanvas(event)).map((value) => Math.round(value * 100) / 100);
  }

  #showRing(at) {
    this.#hover = at;
    const paints = !this.holdsSpace && TOOLS[this.tool].sized;
    this.#place(this.ring, paints ? at : null);
    const from = this.tool === "copy" ? this.source.under(at && this.view.inScan(at), this.#drag?.stroke?.offset) : null;
    this.#place(this.source.ring, from && [this.view.x + from[0] * this.view.scale, this.view.y + from[1] * this.view.scale]);
  }

  #place(ring, at) {
    ring.hidden = !at;
    if (!at) return;
    const { density, scale } = this.view;
    const side = (this.size * scale) / density;
    const translate = at.map((value) => `${value / density - side / 2}px`).join(" ");
    Object.assign(ring.style, { width: `${side}px`, height: `${side}px`, translate });
  }
}

function touchesScan({ points, radius = 0 }, scan) {
  const reaches = (axis, size) => points.some((point) => point[axis] + radius >= 0) && points.some((point) => point[axis] - radius < size);
  return Boolean(scan) && reaches(0, scan.width) && reaches(1, scan.height);
}

function distance([x0, y0], [x1, y1]) {
  return Math.hypot(x1 - x0, y1 - y0);
}
