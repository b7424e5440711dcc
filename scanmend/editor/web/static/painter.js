// The painter draws the tiles on the canvas, and over them the strokes that the tiles do not show yet.
import { Layer, TILE, tilesInSight } from "./tiles.js";
import { INKS } from "./tools.js";

const LATE_MS = 600; // a shorter wait for tiles is not shown
const OPACITY = 0.5;
const PLAIN = { exposure: 0, inverted: 0, contrast: 0 };

/** The painter sends a "frame" event after each frame that it draws. */
export class Painter extends EventTarget {
  showsMask = false;
  showsOriginal = false;
  look = PLAIN;
  gesture = null; // the stroke under the pointer
  highlight = null; // the mark that was stepped to
  missing = ""; // what is still missing from the view: "picture", "fill", "withheld", or nothing
  isLate = false; // whether that has been missing for long enough to be noticed
  progress = 0; // the share of the fills in sight that are done
  errors = []; // why tiles in sight could not be made
  #lateTimer = null;
  #isDue = false;
  #drawn = []; // all that the canvas shows
  #scratch = new OffscreenCanvas(TILE, TILE).getContext("2d");

  constructor(view, session) {
    super();
    Object.assign(this, { view, session, context: view.canvas.getContext("2d") });
    // The three layers together leave one of the browser's six connections free for the strokes.
    const layer = (name, atOnce) => new Layer(name, atOnce, () => this.update());
    this.layers = { picture: layer("picture", 2), fill: layer("fill", 2), mask: layer("mask", 1) };
    view.addEventListener("change", () => {
      this.#drawn = [];
      this.update();
    });
    session.addEventListener("change", () => this.update());
  }

  set(changes) {
    Object.assign(this, changes);
    this.update();
  }

  /** Ask for what is missing at once, and draw at the next frame. */
  update() {
    this.view.canvas.ariaBusy = "true";
    if (this.session.scan) this.#request(this.session.scan);
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      this.#draw();
      this.dispatchEvent(new Event("frame"));
    });
  }

  #request(scan) {
    const { picture, fill, mask } = this.layers;
    const [x, y] = this.session.strokes.at(-1)?.action.points.at(-1) ?? this.view.inScan(this.view.centre);
    const distance = ({ level, row, column }) => Math.hypot(column + 0.5 - x / (TILE << level), row + 0.5 - y / (TILE << level));
    const places = tilesInSight(this.view, scan).sort((a, b) => distance(a) - distance(b));
    // The tiles under a new stroke go first and alone, so that checking the others does not hold its fill up.
    const urgent = places.filter((place) => !fill.isCurrent(place, scan.revision) && this.session.strokes.some((each) => touches(each, place)));
    picture.want(places, scan.id, 0, this.look);
    fill.want(places, scan.id, scan.revision, this.look, urgent);
    mask.want(places.filter((place) => this.#needsMask(place)), scan.id, scan.revision, PLAIN);
  }

  // Damage is never hidden: where there is no fill to show, or only an outdated one, the mask shows.
  #needsMask(place) {
    const { fill } = this.layers;
    const isLacking = ["partial", "withheld", "failed"].includes(fill.get(place)?.status);
    return this.showsMask || isLacking || (this.isLate && !fill.isCurrent(place));
  }

  #draw() {
    const { context, view, session } = this;
    const places = session.scan ? tilesInSight(view, session.scan) : [];
    this.#retireStrokes(places);
    const strokes = [...session.strokes.map((entry) => entry.action), ...(this.gesture ? [this.gesture] : [])];
    if (this.#differs(places, strokes)) {
      context.reset();
      for (const place of places) this.#drawTile(place);
      context.setTransform(view.scale, 0, 0, view.scale, view.x, view.y);
      for (const stroke of strokes) this.#drawStroke(stroke);
      if (this.highlight) this.#drawHighlight(this.highlight);
    }
    this.#takeStock(places);
  }

  #takeStock(places) {
    const { view, session, layers } = this;
    const lacking = (layer) => places.some((place) => !layer.isCurrent(place));
    const withheld = places.some((place) => layers.fill.get(place)?.status === "withheld");
    const lacksMask = places.some((place) => this.#needsMask(place) && !layers.mask.isCurrent(place));
    this.missing = lacking(layers.picture) ? "picture" : lacking(layers.fill) ? "fill" : withheld ? "withheld" : "";
    this.progress = places.reduce((sum, place) => sum + layers.fill.share(place) / places.length, 0);
    const shown = places.flatMap((place) => [layers.picture, layers.fill, ...(this.#needsMask(place) ? [layers.mask] : [])].map((layer) => layer.get(place)));
    this.errors = shown.map((tile) => tile?.error).filter(Boolean);
    if (this.missing) {
      this.#lateTimer ??= setTimeout(() => this.set({ isLate: true }), LATE_MS);
    } else {
      clearTimeout(this.#lateTimer);
      this.#lateTimer = null;
      this.isLate = false;
    }
    const isOpening = !session.scan && !session.state.fault;
    const isSending = session.hasUnsent && session.connected && !session.unstored;
    view.canvas.ariaBusy = String(isOpening || lacking(layers.picture) || lacking(layers.fill) || lacksMask || isSending);
  }

  // Most answers change nothing in sight, and drawing again would take the processor from the fill.
  #differs(places, strokes) {
    const tiles = places.flatMap((place) => Object.values(this.layers).map((layer) => layer.get(place)?.bitmap ?? null));
    const masks = places.map((place) => this.#needsMask(place));
    const shown = [this.showsOriginal, this.highlight, ...tiles, ...masks, ...strokes.map((stroke) => stroke.points.at(-1))];
    const isSame = shown.length === this.#drawn.length && shown.every((part, i) => part === this.#drawn[i]);
    this.#drawn = shown;
    return !isSame;
  }

  #drawTile(place) {
    const { context, view, layers } = this;
    const { scan } = this.session;
    const side = TILE * 2 ** place.level;
    // The tile is clipped on whole pixels, so that neighbours meet without a seam.
    const across = (x) => Math.round(view.x + Math.min(x * side, scan.width) * view.scale);
    const down = (y) => Math.round(view.y + Math.min(y * side, scan.height) * view.scale);
    const [left, top] = [across(place.column), down(place.row)];
    context.save();
    context.beginPath();
    context.rect(left, top, across(place.column + 1) - left, down(place.row + 1) - top);
    context.clip();
    if (layers.picture.get(place)?.status !== "whole") {
      context.fillStyle = "#262626";
      context.fill();
      for (const other of placeholders(place, scan.topLevel)) this.#drawLayers(other);
    }
    this.#drawLayers(place);
    context.restore();
  }

  #drawLayers(place) {
    const { context, view, layers } = this;
    const [picture, fill, mask] = [layers.picture.get(place), layers.fill.get(place), layers.mask.get(place)];
    if (!picture?.bitmap) return;
    const scale = view.scale * 2 ** place.level;
    const put = (image, x, y, width = image.width, height = image.height) => {
      const [left, top] = [view.x + (place.column * TILE + x) * scale, view.y + (place.row * TILE + y) * scale];
      const edges = [left, top, left + width * scale, top + height * scale].map(Math.round);
      context.drawImage(image, 0, 0, width, height, edges[0], edges[1], edges[2] - edges[0], edges[3] - edges[1]);
    };
    const showsFill = fill?.bitmap && !this.showsOriginal && fill.look === picture.look;
    const showsMask = mask?.bitmap && !this.showsOriginal && this.#needsMask(place);
    context.imageSmoothingEnabled = view.scale < 3 && !Number.isInteger(view.scale);
    if (!showsFill && !showsMask) return put(picture.bitmap, picture.x, picture.y);
    // The layers are combined before they are scaled, or the damage would shine through the fill's edge.
    const scratch = this.#scratch;
    scratch.reset();
    scratch.drawImage(picture.bitmap, picture.x, picture.y);
    if (showsFill) scratch.drawImage(fill.bitmap, fill.x, fill.y);
    scratch.globalAlpha = OPACITY;
    if (showsMask) scratch.drawImage(mask.bitmap, mask.x, mask.y);
    put(scratch.canvas, 0, 0, picture.x + picture.bitmap.width, picture.y + picture.bitmap.height);
  }

  #retireStrokes(places) {
    const { fill, mask } = this.layers;
    const shows = (place, revision) => fill.isCurrent(place, revision) && (!this.#needsMask(place) || mask.isCurrent(place, revision));
    this.session.strokes = this.session.strokes.filter((entry) => {
      const isShown = entry.revision !== undefined && places.every((place) => !touches(entry, place) || shows(place, entry.revision));
      if (isShown) {
        performance.clearMeasures("stroke");
        performance.measure("stroke", { start: entry.began ?? 0 });
        this.update();
      }
      return !isShown;
    });
  }

  #drawStroke({ do: kind, ink, radius, points }) {
    const { context } = this;
    Object.assign(context, { globalAlpha: OPACITY, fillStyle: INKS[ink], strokeStyle: INKS[ink], lineCap: "round", lineJoin: "round" });
    context.beginPath();
    for (const [x, y] of points) context.lineTo(x, y);
    if (kind === "lasso") {
      context.fill();
      Object.assign(context, { globalAlpha: 1, lineWidth: this.view.density / this.view.scale });
    } else {
      context.lineTo(points.at(-1)[0] + 0.01, points.at(-1)[1]); // a path of no length would not be drawn
      context.lineWidth = Math.max(2 * radius, 1 / this.view.scale);
    }
    context.stroke();
  }

  #drawHighlight({ top, left, bottom, right }) {
    const unit = this.view.density / this.view.scale;
    for (const [strokeStyle, width] of [["#0009", 3], ["#fff", 1]]) {
      Object.assign(this.context, { globalAlpha: 1, strokeStyle, lineWidth: width * unit });
      this.context.strokeRect(left - 12 * unit, top - 12 * unit, right - left + 24 * unit, bottom - top + 24 * unit);
    }
  }
}

/** Return the tiles of other levels that can be shown while this one loads, with the best last. */
function placeholders({ level, row, column }, topLevel) {
  const places = [];
  for (let up = topLevel - level; up > 0; up--) places.push({ level: level + up, row: row >> up, column: column >> up });
  for (let i = 0; level > 0 && i < 4; i++) places.push({ level: level - 1, row: 2 * row + (i >> 1), column: 2 * column + (i & 1) });
  return places;
}

function touches(entry, { level, row, column }) {
  const { points, radius = 0 } = entry.action;
  const range = (axis) => points.reduce(([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])], [Infinity, -Infinity]);
  entry.ranges ??= [range(0), range(1)];
  const side = TILE * 2 ** level;
  return [column, row].every((i, axis) => entry.ranges[axis][0] - radius < (i + 1) * side && entry.ranges[axis][1] + radius >= i * side);
}
