// This tracks the place that the tool "Copy from here" copies from. Points are x and y in pixels of the scan.

export class CopySource {
  place = null;
  #first = null; // the first stroke's `offset` to its source, its `id`, and whether it `isUndone`

  constructor(ring, session) {
    this.ring = ring;
    session.addEventListener("change", () => {
      const first = this.#first;
      if (first && session.scan?.undone.includes(first.id)) first.isUndone = true;
      else if (first && session.scan?.last === first.id) first.isUndone = false;
    });
  }

  /** The first stroke settles the offset, so that later ones go on with the same copy. */
  get offset() {
    return this.#first && !this.#first.isUndone ? this.#first.offset : null;
  }

  choose(place) {
    this.place = place;
    this.#first = null;
    this.ring.hidden = true;
  }

  painted(id, offset) {
    if (!this.offset) this.#first = { id, offset, isUndone: false };
  }

  offsetFor(point) {
    return this.offset ?? this.place.map((value, axis) => Math.round(value - point[axis]));
  }

  /**
   * Return the place that the brush copies from when it is at `point`, which is null if the pointer is off the canvas.
   */
  under(point, strokesOffset) {
    const offset = strokesOffset ?? this.offset;
    return point && offset ? point.map((value, axis) => value + offset[axis]) : this.place;
  }
}
