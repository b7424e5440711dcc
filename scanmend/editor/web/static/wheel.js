// A mouse's wheel zooms, two fingers on a touchpad pan, and their pinch comes as a wheel with Ctrl.
import { byId } from "./dom.js";
import { withStorage } from "./outbox.js";

const SAME_SCROLL_MS = 200;
const JUDGED_EVENTS = 6; // at the start of a scroll
const LINE = 33; // CSS pixels
const MAC_STEP = 4.000244140625; // of which a mouse's deltas are multiples there

export function listenToWheel(view) {
  const choice = byId("scroll");
  let scroll = { time: -Infinity };
  choice.value = withStorage((storage) => storage.getItem("scroll")) ?? "auto";
  choice.addEventListener("change", () => withStorage((storage) => storage.setItem("scroll", choice.value)));

  const zoom = (dy, event) => view.zoomTo(view.scale * Math.exp(-dy / 400), view.onCanvas(event));
  const pan = ([dx, dy]) => view.panBy(-dx * view.density, -dy * view.density);

  function turn(event) {
    event.preventDefault();
    const inLines = event.deltaMode !== 0; // Firefox gives pixels unless this is read first
    const delta = [event.deltaX, event.deltaY].map((value) => value * (inLines ? LINE : 1));
    if (event.ctrlKey || event.metaKey) return zoom(delta[1] * (inLines || Math.abs(delta[1]) >= 50 ? 1 : 4), event);
    if (choice.value !== "auto") return choice.value === "zoom" && delta[1] ? zoom(delta[1], event) : pan(delta);

    if (event.timeStamp - scroll.time > SAME_SCROLL_MS) scroll = { deltas: [], zooms: true, middle: view.inScan(view.centre), scale: view.scale };
    scroll.time = event.timeStamp;
    if (scroll.zooms && scroll.deltas.push(delta) <= JUDGED_EVENTS && !inLines && !isWheel(scroll.deltas)) {
      // The first events of a swipe looked like a wheel's, so their zoom is taken back.
      scroll.zooms = false;
      if (scroll.deltas.length > 1) view.show(scroll.middle, scroll.scale);
      scroll.deltas.forEach(pan);
    } else if (scroll.zooms && !delta[0]) {
      zoom(delta[1], event);
    } else {
      pan(delta);
    }
  }

  view.canvas.addEventListener("wheel", turn, { passive: false });
}

/** A wheel moves in equal steps, however fine, of which a browser may join some. Fingers speed up and slow down. */
function isWheel(deltas) {
  if (deltas.some(([dx]) => dx)) return false;
  const sizes = [...new Set(deltas.map(([, dy]) => Math.abs(dy)))];
  const areMultiples = (step, slack) => sizes.every((size) => Math.abs(size / step - Math.round(size / step)) < slack);
  const step = Math.min(...sizes);
  return step >= 4 && (areMultiples(MAC_STEP, 1e-6) || (areMultiples(step, 0.01) && (sizes.length <= 2 || step >= 100)));
}
