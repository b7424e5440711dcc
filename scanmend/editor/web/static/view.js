// The view places the scan on the canvas. It counts in device pixels, so at 100% a pixel of the scan is one of the
// screen.

const LARGEST_SCALE = 64;
const MARGIN = 0.98;

/** The view sends a "change" event whenever it is moved, zoomed or resized. */
export class View extends EventTarget {
  scale = 1;
  #x = 0;
  #y = 0;
  #size = { width: 1, height: 1 };
  #isFitted = true;

  constructor(canvas) {
    super();
    this.canvas = canvas;
    const observer = new ResizeObserver(([entry]) => this.#resize(entry.devicePixelContentBoxSize?.[0]));
    try {
      observer.observe(canvas, { box: "device-pixel-content-box" });
    } catch {
      observer.observe(canvas); // Safari has no such box
    }
    this.#watchDensity();
  }

  // The scan's corner is on a whole pixel, both for drawing and for reading the pointer.
  get x() {
    return Math.round(this.#x);
  }

  get y() {
    return Math.round(this.#y);
  }

  /** This is the number of device pixels in a CSS pixel. */
  get density() {
    return this.canvas.width / this.canvas.getBoundingClientRect().width;
  }

  get centre() {
    return [this.canvas.width / 2, this.canvas.height / 2];
  }

  onCanvas({ clientX, clientY }) {
    const box = this.canvas.getBoundingClientRect();
    return [((clientX - box.left) * this.canvas.width) / box.width, ((clientY - box.top) * this.canvas.height) / box.height];
  }

  inScan([x, y]) {
    return [(x - this.x) / this.scale, (y - this.y) / this.scale];
  }

  open({ width, height }) {
    this.#size = { width, height };
    this.fit();
  }

  fit() {
    this.show([this.#size.width / 2, this.#size.height / 2], this.#fittingScale());
    this.#isFitted = true;
  }

  show([x, y], scale) {
    this.scale = this.#allowed(scale);
    this.#moveTo(this.centre[0] - x * this.scale, this.centre[1] - y * this.scale);
  }

  panBy(dx, dy) {
    this.#moveTo(this.#x + dx, this.#y + dy);
  }

  /** Zoom about a point of the canvas, which stays where it is. */
  zoomTo(scale, [x, y] = this.centre) {
    const factor = this.#allowed(scale) / this.scale;
    this.scale = this.#allowed(scale);
    this.#moveTo(x - (x - this.#x) * factor, y - (y - this.#y) * factor);
  }

  /** Zoom in or out to the next power of two. */
  zoomStep(direction) {
    const power = Math.log2(this.scale);
    this.zoomTo(2 ** (direction > 0 ? Math.floor(power + 0.01) + 1 : Math.ceil(power - 0.01) - 1));
  }

  #fittingScale() {
    return MARGIN * Math.min(this.canvas.width / this.#size.width, this.canvas.height / this.#size.height);
  }

  #allowed(scale) {
    return Math.min(Math.max(scale, Math.min(this.#fittingScale() / 2, 1), 1e-9), LARGEST_SCALE);
  }

  // Any part of the scan can be brought to the centre, and it cannot be lost from sight.
  #moveTo(x, y) {
    const [cx, cy] = this.centre;
    this.#x = Math.min(Math.max(x, cx - this.#size.width * this.scale), cx);
    this.#y = Math.min(Math.max(y, cy - this.#size.height * this.scale), cy);
    this.#isFitted = false;
    this.dispatchEvent(new Event("change"));
  }

  #resize(exact) {
    const middle = this.inScan(this.centre);
    const box = this.canvas.getBoundingClientRect();
    const side = (css, pixels) => (Math.abs(pixels - css * devicePixelRatio) < 1.5 ? pixels : Math.round(css * devicePixelRatio));
    this.canvas.width = Math.max(side(box.width, exact?.inlineSize), 1);
    this.canvas.height = Math.max(side(box.height, exact?.blockSize), 1);
    if (this.#isFitted) this.fit();
    else this.show(middle, this.scale);
  }

  #watchDensity() {
    const moved = () => {
      this.#resize();
      this.#watchDensity();
    };
    matchMedia(`(resolution: ${devicePixelRatio}dppx)`).addEventListener("change", moved, { once: true });
  }
}
