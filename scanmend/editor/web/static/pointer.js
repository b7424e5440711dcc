// This module turns input from the mouse, a pen, fingers or a touchpad into strokes, panning and zooming.

const INKS = { brush: "mark", lasso: "mark", eraser: "erase", protect: "protect", copy: "copy" };
const [LEFT, MIDDLE, PEN_ERASER] = [0, 1, 5];
const MOST_POINTS = 20_000; // of one stroke; a longer one is thinned
const DROP_REACH = 8; // CSS pixels
const SAME_SCROLL_MS = 200;

export class Pointer {
  tool = "brush";
  size = 16; // the brush's diameter, in pixels of the scan
  holdsSpace = false;
  #drag = null; // the one pointer that paints or pans
  #fingers = new Map();
  #last = null; // where the last stroke ended, for Shift-click
  #hover = null;
  #hasPen = false;
  #scroll = { time: -Infinity, zooms: false };

  constructor(view, session, painter, ring, source) {
    Object.assign(this, { view, session, painter, ring, source });
    const { canvas } = view;
    canvas.addEventListener("pointerdown", (event) => this.#down(event));
    canvas.addEventListener("pointermove", (event) => this.#move(event));
    for (const type of ["pointerup", "pointercancel", "lostpointercapture"]) canvas.addEventListener(type, (event) => this.#up(event));
    canvas.addEventListener("pointerleave", () => this.#showRing(null));
    canvas.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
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
    const stroke = this.#drag?.stroke;
    this.cancel();
    if (!stroke || (stroke.do === "lasso" && stroke.points.length < 3) || !this.#touchesScan(stroke)) return;
    const isClick = stroke.points.every((point) => distance(point, stroke.points[0]) * this.view.scale < 3 * this.view.density);
    if (stroke.offset?.every((step) => step === 0)) return; // nothing can be copied onto itself
    if (stroke.offset) this.source.offset = stroke.offset;
    const id = this.session.act(stroke);
    this.#last = { point: stroke.points.at(-1), scan: this.session.scan.id, click: isClick ? id : undefined, ink: stroke.ink };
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
      this.#drag = { ...drag, stroke: this.#beginStroke(event) };
      this.painter.set({ gesture: this.#drag.stroke, highlight: null });
    }
  }

  #beginStroke(event) {
    const ink = event.altKey || event.button === PEN_ERASER ? "erase" : INKS[this.tool];
    const points = [this.#point(event)];
    if (this.tool === "lasso" && event.button === LEFT) return { do: "lasso", ink, points };
    const stroke = { do: "brush", ink, radius: this.size / 2, points };
    if (ink === "copy") stroke.offset = this.source.offsetFor(points[0]);
    if (event.shiftKey && this.#last?.scan === this.session.scan.id) {
      points.unshift(this.#last.point);
      if (this.#last.ink === ink) stroke.joins = this.#last.click; // so that one undo takes the line and its first click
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
    const reach = Math.min(Math.ceil((DROP_REACH * this.view.density) / this.view.scale), 1024);
    if (this.#touchesScan({ points: [[x, y]] })) this.session.act({ do: "drop", x, y, reach });
    this.painter.set({ highlight: null });
  }

  #pick(event) {
    const place = this.#point(event);
    if (this.#touchesScan({ points: [place] })) this.source.choose(place);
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

  // A mouse's wheel zooms, two fingers on a touchpad pan, and their pinch comes as a wheel with Ctrl.
  #wheel(event) {
    event.preventDefault();
    const [dx, dy] = [event.deltaX, event.deltaY].map((delta) => delta * (event.deltaMode ? 33 : 1));
    const isNotch = dx === 0 && (event.deltaMode !== 0 || Math.abs(dy) >= 50);
    const zooms = event.timeStamp - this.#scroll.time < SAME_SCROLL_MS ? this.#scroll.zooms : isNotch;
    if (!event.ctrlKey) this.#scroll = { time: event.timeStamp, zooms };
    if (event.ctrlKey || event.metaKey || (zooms && dx === 0)) {
      this.view.zoomTo(this.view.scale * Math.exp(-dy / (isNotch || !event.ctrlKey ? 400 : 100)), this.view.onCanvas(event));
    } else {
      this.view.panBy(-dx * this.view.density, -dy * this.view.density);
    }
  }

  #point(event) {
    return this.view.inScan(this.view.onCanvas(event)).map((value) => Math.round(value * 100) / 100);
  }

  #touchesScan({ points, radius = 0 }) {
    const { scan } = this.session;
    const reaches = (axis, size) => points.some((point) => point[axis] + radius >= 0) && points.some((point) => point[axis] - radius < size);
    return Boolean(scan) && reaches(0, scan.width) && reaches(1, scan.height);
  }

  #showRing(at) {
    this.#hover = at;
    const paints = !this.holdsSpace && ["brush", "eraser", "protect", "copy"].includes(this.tool);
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

function distance([x0, y0], [x1, y1]) {
  return Math.hypot(x1 - x0, y1 - y0);
}
