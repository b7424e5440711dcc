// Errors, progress, and the line under the picture.
import { byId } from "./controls.js";

const NEWS_MS = 6000;
const PATIENCE_MS = 600; // before a wait is worth a word
const WAITS = {
  picture: "Reading the scan…",
  fill: "Filling… A pipeline's first fill takes longer, while it is compiled.",
  withheld: "Zoom in to see the fills.",
};

export function showMessages({ session, painter, pointer }) {
  let news = { text: "", until: 0 };
  let wait = { lacks: "", since: 0 };
  let reported; // the number of the last job whose end was shown
  let opened; // the scan whose warnings, or whose fault, were shown

  function showError(message) {
    byId("cause").textContent = message;
    byId("error").hidden = !message;
  }

  function showNote() {
    const now = performance.now();
    if (painter.lacks !== wait.lacks) wait = { lacks: painter.lacks, since: now };
    const waiting = now - wait.since > PATIENCE_MS ? WAITS[wait.lacks] : "";
    const hint = pointer.wantsSource ? "Click the place to copy from." : "";
    const text = painter.showsOriginal ? "Original" : hint || (now < news.until ? news.text : (waiting ?? ""));
    if (byId("note").textContent !== text) byId("note").textContent = text;
  }

  function tell(text) {
    news = { text, until: performance.now() + Math.max(NEWS_MS, 80 * text.length) };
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
      if (warnings.length) tell(warnings.map((warning) => `Warning: ${warning}.`).join(" "));
    }
    if (job && !isRunning && job.number !== reported) {
      reported = job.number;
      showError(job.status === "failed" ? job.message : fault);
      if (job.status === "done") tell(job.message);
    }
  });
  session.addEventListener("failure", ({ detail }) => showError(detail.message));
  session.addEventListener("reconnect", () => showError(""));
  painter.addEventListener("frame", showNote);
  byId("dismiss").addEventListener("click", () => showError(""));
}
