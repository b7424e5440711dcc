// This tracks the place that the tool "Copy from here" copies from. Points are x and y in pixels of the scan.

export class CopySource {
  place = null;
  offset = null; // from the brush to its source; the first stroke settles it, so that later ones go on with the same copy

  constructor(ring) {
    this.ring = ring;
  }

  choose(place) {
    Object.assign(this, { place, offset: null });
    this.ring.hidden = true;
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
