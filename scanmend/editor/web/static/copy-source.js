// Where the tool "Copy from here" copies from. Points are x and y in pixels of the scan.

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

  /** The source of the brush at a point, which is null when the pointer is away. */
  under(point, strokesOffset) {
    const offset = strokesOffset ?? this.offset;
    return point && offset ? point.map((value, axis) => value + offset[axis]) : this.place;
  }
}
