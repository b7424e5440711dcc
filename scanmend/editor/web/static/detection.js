// These are the Detect button and the Sensitivity slider.
import { byId, setText } from "./dom.js";

export function controlDetection({ session, controls }) {
  const slider = byId("sensitivity");
  let wanted = null; // the `value` that the mask has yet to get, and the `drag` that it comes from
  let drag = null; // one movement of the slider, which is undone as a whole
  let shown = 0; // the slider itself rounds to its steps
  let key = null;

  function show(value) {
    slider.value = shown = value;
    setText("sensitivity-value", value.toFixed(2));
  }

  function detect() {
    controls.showMask(true);
    session.run("detect", { sensitivity: shown });
  }

  // With a map of levels the mask follows the slider. Without one, a new search begins when the slider is let go.
  function follow() {
    const { scan } = session;
    byId("detect").disabled = !scan || session.isBusy;
    slider.disabled = !scan;
    if (!scan) return;
    if (scan.key !== key) {
      key = scan.key;
      wanted = null;
      show(scan.sensitivity);
    }
    const isSearching = session.isBusy && (!session.running || session.running.label === "Detection");
    if (session.hasUnsent || isSearching) return;
    if (!scan.detected || wanted?.value === scan.sensitivity) wanted = null;
    if (!wanted) {
      if (scan.detected) show(scan.sensitivity);
    } else if (scan.hasLevels) {
      const { value, drag: own } = wanted;
      wanted = null;
      controls.showMask(true);
      own.action = session.act({ do: "sensitivity", sensitivity: value, joins: own.action });
    } else if (!drag && !session.isBusy) {
      wanted = null;
      detect();
    }
  }

  function move(event) {
    wanted = { value: Number(slider.value), drag: drag ?? {} };
    drag = event.type === "input" ? wanted.drag : null;
    show(wanted.value);
    follow();
  }

  for (const type of ["input", "change"]) slider.addEventListener(type, move);
  byId("detect").addEventListener("click", detect);
  byId("cancel").addEventListener("click", () => (wanted = null));
  session.addEventListener("change", follow);
}
