// This module handles the keyboard. Most keys click a button, so a key does nothing while its button is disabled.
import { byId } from "./dom.js";
import { TOOLS } from "./tools.js";

const TOOL_KEYS = Object.fromEntries(Object.entries(TOOLS).map(([name, { key }]) => [key, name]));
const BUTTONS = { m: "mask", i: "invert", f: "contrast", 0: "fit", 1: "actual", pageup: "previous-scan", pagedown: "next-scan" };
const WITH_CONTROL = { y: "redo", s: "save", 0: "fit", 1: "actual" };
const ARROWS = { arrowleft: [1, 0], arrowright: [-1, 0], arrowup: [0, 1], arrowdown: [0, -1] };
const ARROW_STEP = 80; // CSS pixels

export function listenToKeys({ view, painter, pointer, controls, marks }) {
  const held = new Map(); // by physical key, since Shift may change its letter before it is released
  const press = (id) => () => byId(id).click();
  const hold = (event, set) => () => {
    set(true);
    held.set(event.code, () => set(false));
  };

  function withControl(key, event) {
    if (key === "z") return event.shiftKey ? press("redo") : () => pointer.cancel() || byId("undo").click();
    return key in WITH_CONTROL ? press(WITH_CONTROL[key]) : zoom(key);
  }

  function zoom(key) {
    if (["+", "=", "-"].includes(key)) return () => view.zoomStep(key === "-" ? -1 : 1);
  }

  function alone(key, event) {
    // A control that was reached with the Tab key keeps its own keys.
    const inControl = event.target.matches("button, input, select, summary");
    if (key === " ") return inControl && !event.target.matches("input") ? null : hold(event, (holdsSpace) => pointer.set({ holdsSpace }));
    if (key === "o" || key === "\\") return hold(event, (shown) => controls.showOriginal(shown));
    if (key === "[" || key === "]") return () => controls.resizeBrush(key === "]" ? 1 : -1);
    if (event.target.matches("input") && key.startsWith("page")) return null;
    if (key === "n") return press(event.shiftKey ? "previous-mark" : "next-mark");
    if (key === "delete" || key === "backspace") return () => marks.dropFramed();
    if (key === "escape") return () => pointer.cancel() || painter.set({ highlight: null });
    if (key in ARROWS && !inControl) return () => view.panBy(...ARROWS[key].map((step) => step * ARROW_STEP * view.density));
    if (key in TOOL_KEYS) return () => controls.chooseTool(TOOL_KEYS[key]);
    if (key === "a") return event.repeat || byId("approve").hidden ? null : press("approve");
    return key in BUTTONS ? press(BUTTONS[key]) : zoom(key);
  }

  addEventListener("keydown", (event) => {
    // On a keyboard without Latin letters, a key counts for the letter that is in its place.
    const key = (/^\P{ASCII}$/u.test(event.key) && /^Key/.test(event.code) ? event.code.slice(3) : event.key).toLowerCase();
    // Many keyboards type [, ] and \ with AltGr, which Windows reports as Ctrl with Alt.
    const typed = event.altKey && ["[", "]", "\\"].includes(key);
    if (event.altKey && !typed) return;
    const act = (event.ctrlKey || event.metaKey) && !typed ? withControl(key, event) : alone(key, event);
    if (act) {
      event.preventDefault();
      act();
    }
  });
  addEventListener("keyup", (event) => {
    held.get(event.code)?.();
    held.delete(event.code);
  });

  function releaseAll() {
    for (const release of held.values()) release();
    held.clear();
    pointer.release();
  }
  addEventListener("blur", releaseAll);
  document.addEventListener("visibilitychange", releaseAll);
}
