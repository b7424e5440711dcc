// This module fetches the tiles that are in sight, and forgets those that have long been out of sight.
import { fetchTile } from "./api.js";

export const TILE = 512;
const RETRY_MS = 1500; // at least, before a tile that failed is asked for again
const SPARE_TILES = 64; // in each layer, beyond those in sight; a tile takes 1 MiB at most

/** Return the tiles that the canvas shows, at the pyramid level that suits the zoom. */
export function tilesInSight(view, scan) {
  const level = Math.min(Math.max(Math.floor(Math.log2(1 / view.scale) + 0.2), 0), scan.topLevel);
  const side = TILE * 2 ** level;
  const [left, top] = view.inScan([0, 0]).map((edge) => Math.max(edge, 0));
  const [right, bottom] = view.inScan([view.canvas.width, view.canvas.height]);
  const places = [];
  for (let row = Math.floor(top / side); row * side < Math.min(bottom, scan.height); row++) {
    for (let column = Math.floor(left / side); column * side < Math.min(right, scan.width); column++) {
      places.push({ level, row, column });
    }
  }
  return places;
}

const keyOf = ({ level, row, column }) => `${level}/${row}/${column}`;

/** A layer loads and keeps the tiles of the picture, of the fill or of the mask. */
export class Layer {
  tiles = new Map(); // from the least recently wanted
  #loading = new Set();
  #wanted = [];
  #asked = {};

  constructor(name, atOnce, onTile) {
    Object.assign(this, { name, atOnce, onTile });
  }

  get(place) {
    return this.tiles.get(keyOf(place));
  }

  /** Return whether a tile is complete, and at least as new as this revision. */
  isCurrent(place, revision = this.#asked.revision) {
    const tile = this.get(place);
    return Boolean(tile) && tile.status !== "partial" && tile.look === this.#asked.look && tile.revision >= revision;
  }

  /**
   * Load these tiles in order, or only the `urgent` ones if there are any. An old tile stays until its successor
   * arrives.
   */
  want(places, scan, revision, look, urgent = []) {
    if (scan !== this.#asked.scan) for (const key of [...this.tiles.keys()]) this.#forget(key);
    this.#asked = { scan, revision, look: JSON.stringify(look), query: look };
    this.#wanted = urgent.length ? urgent : places;
    for (const key of places.map(keyOf).filter((key) => this.tiles.has(key))) {
      const tile = this.tiles.get(key);
      this.tiles.delete(key);
      this.tiles.set(key, tile);
    }
    for (const key of this.tiles.keys()) {
      if (this.tiles.size > places.length + SPARE_TILES) this.#forget(key);
    }
    this.#loadMore();
  }

  /** Return how much of a tile is done, from 0 to 1. */
  share(place) {
    const tile = this.get(place);
    return this.isCurrent(place) ? 1 : tile?.revision === this.#asked.revision && tile.status === "partial" ? tile.share : 0;
  }

  #forget(key) {
    this.tiles.get(key)?.bitmap?.close();
    this.tiles.delete(key);
  }

  #loadMore() {
    for (const place of this.#wanted) {
      if (this.#loading.size >= this.atOnce) break;
      const isDue = !this.isCurrent(place) || this.get(place).retries;
      if (isDue && !this.#loading.has(keyOf(place))) this.#load(place);
    }
  }

  async #load(place) {
    const key = keyOf(place);
    const { scan, revision, look, query } = this.#asked;
    const before = this.tiles.get(key);
    this.#loading.add(key);
    const began = performance.now();
    let tile;
    try {
      tile = await fetchTile({ scan, layer: this.name, ...place, ...query, tag: before?.tag ?? "" });
    } catch (error) {
      // The session itself notices a server that has gone, or that has opened another scan.
      tile = { status: "failed", error: error.status && error.status !== 409 ? error.message : "" };
      setTimeout(() => {
        tile.retries = true;
        this.#loadMore();
      }, Math.max(RETRY_MS, 5 * (performance.now() - began)));
    }
    this.#loading.delete(key);
    if (scan !== this.#asked.scan) {
      tile.bitmap?.close();
    } else if (tile.status === "unchanged") {
      Object.assign(before, { revision, look });
    } else {
      this.#forget(key);
      this.tiles.set(key, Object.assign(tile, { revision, look }));
    }
    this.#loadMore();
    this.onTile();
  }
}
