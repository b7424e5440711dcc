// This module shows errors, progress, and the status line under the picture.
import { byId } from "./controls.js";

const NOTICE_MS = 6000;
const WAIT_NOTICE_DELAY_MS = 600; // a shorter wait is not mentioned
const WAITS = {
  picture: "Reading the scan…",
  fill: "Filling… A pipeline's first fill takes longer, while it is compiled.",
  withheld: "Zoom in to see the fills.",
};

export function showMessages({ session, painter, pointer }) {
  let notice = { text: "", until: 0 };
  let wait = { missing: "", since: 0 };
  let reported; // the number of the last job whose end was shown
  let opened; // the scan whose warnings, or whose fault, were shown

  function showError(message) {
    byId("cause").textContent = message;
    byId("error").hidden = !message;
  }

  function showNote() {
    const now = performance.now();
    if (painter.missing !== wait.missing) wait = { missing: painter.missing, since: now };
    const waiting = now - wait.since > WAIT_NOTICE_DELAY_MS ? WAITS[wait.missing] : "";
    const hint = pointer.wantsSource ? "Click the place to copy from." : "";
    const text = painter.showsOriginal ? "Original" : hint || (now < notice.until ? notice.text : (waiting ?? ""));
    if (byId("note").textContent !== text) byId("note").textContent = text;
  }

  function showNotice(text) {
    notice = { text, until: performance.now() + Math.max(NOTICE_MS, 80 * text.length) };
  }

  session.addEventListener("change", () => {
    const { job, fault, warnings, scan } = session.state;
    const isRunning = job?.status === "running";
    byId("job").hidden = !isRunning;
    byId("job-label").textContent = job?.label ?? "";
    if (job?.share) byId("progress").value = job.share;
    else byId("progress").removeAttribute("value");
    if ((scan?.id ?? fault) !== opened) {
      opened = scan?.id ?? fault;
      showError(fault);
      if (warnings.length) showNotice(warnings.map((warning) => `Warning: ${warning}.`).join(" "));
    }
    if (job && !isRunning && job.number !== reported) {
      reported = job.number;
      showError(job.status === "failed" ? job.message : fault);
      if (job.status === "done") showNotice(job.message);
    }
  });
  session.addEventListener("failure", ({ detail }) => showError(detail.message));
  session.addEventListener("reconnect", () => showError(""));
  painter.addEventListener("frame", showNote);
  byId("dismiss").addEventListener("click", () => showError(""));
}
