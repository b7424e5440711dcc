// This module says in words what the state is. It keeps no message, so each goes when its cause does.
import { byId, counted, setText } from "./dom.js";

const TICK_MS = 200;
const JOB_NOTE_MS = 6000;
const SILENCE_MS = 5000; // after which any request is mentioned
const REQUESTS = { trace: "Tracing…", open: "Opening the scan…" };
const HINTS = {
  trace: "Click a crack, a scratch or a hair, or drag roughly along it.",
  stainBrush: "Paint over the whole stain, and a little beyond its rim.",
  stainLasso: "Draw around the whole stain, a little beyond its rim.",
};

export function showMessages({ session, painter, pointer }) {
  let watched = {}; // the `number` of the last job whose end this tab was there for, and when it `ended`
  let dismissed = "";

  /** Return the job that has ended, for as long as its message is true. */
  function endedJob() {
    const { job } = session.state;
    if (!job) watched = {};
    else if (!job.reported && (job.number !== watched.number || job.status === "running")) watched = { number: job.number };
    if (!job || job.status === "running" || job.number !== watched.number) return null;
    watched.ended ??= performance.now();
    return job.current && !session.isBusy ? job : null;
  }

  function savedState() {
    const { scan, running, state } = session;
    if (!session.connected) return "Not connected";
    if (!scan || (running && running.label !== "Detection")) return "";
    if (scan.saved && !session.hasUnsent && !painter.gesture) return scan.approved ? "Approved" : "Saved";
    return state.archive && !scan.canUndo && !session.hasUnsent ? "" : "Not saved";
  }

  function problems(job) {
    const { outbox, scan, state, notice } = session;
    const count = outbox.entries.length;
    const kept = `This tab keeps ${counted(count)} ${count === 1 ? "change" : "changes"} until then.`;
    if (session.offline) return [session.offline, count ? kept : "Until then, nothing can be saved."];
    const elsewhere = new Set(outbox.entries.filter((entry) => entry.key !== scan?.key).map((entry) => entry.name));
    const failure = job?.status === "failed" ? job.message : "";
    return [
      failure,
      session.hasUnsent && session.unstored && `The strokes cannot be stored until this is mended: ${sentence(session.unstored, false)} ${kept}`,
      ...[...elsewhere].map((name) => `Strokes on ${name} are kept in this tab, and are stored once that scan is open again.`),
      ...[state.fault, ...state.problems, ...painter.errors].filter((problem) => !failure.includes(problem)),
      notice?.isRefusal && notice.text,
    ];
  }

  function notes(job) {
    const { notice, request } = session;
    const waited = request ? performance.now() - request.since : 0;
    const isFresh = job?.status === "done" && !session.hasUnsent && performance.now() - watched.ended < Math.max(JOB_NOTE_MS, 80 * job.message.length);
    const waits = { picture: "Reading the scan…", withheld: "Zoom in to see the fills.", fill: filling(painter.progress) };
    return [
      painter.showsOriginal && "Original",
      painter.look.contrast && "Local contrast",
      pointer.wantsSource && "Click the place to copy from.",
      !pointer.hasUsedTool && HINTS[pointer.tool],
      session.connected && isFresh && job.message,
      notice && !notice.isRefusal && notice.text,
      waited > TICK_MS && (REQUESTS[request.name] ?? (waited > SILENCE_MS && "Waiting for the editor's server…")),
      session.connected && painter.isLate && waits[painter.missing],
    ];
  }

  function showChoices(choices) {
    const labels = Object.values(choices).join("");
    if (byId("choices").textContent === labels) return;
    const buttons = Object.entries(choices).map(([choice, label]) => {
      const button = Object.assign(document.createElement("button"), { textContent: label });
      button.addEventListener("click", () => session.run("save", { choice }));
      return button;
    });
    byId("choices").replaceChildren(...buttons);
  }

  function show() {
    const { running, state, scan } = session;
    const job = endedJob();
    setText("saved", savedState());
    byId("job").hidden = !running;
    setText("job-label", running?.label ?? "");
    showShare("progress", running?.share);

    const wrong = lines(problems(job).filter(Boolean).map((text) => sentence(text)));
    if (wrong !== dismissed) dismissed = "";
    setText("cause", wrong);
    byId("error").hidden = wrong === dismissed;
    showChoices(session.connected ? state.choices : {});

    const warnings = lines([...state.warnings.map((text) => sentence(text)), scan?.whiteNote]);
    setText("warnings", warnings);
    byId("warnings").hidden = !warnings;

    setText("note", lines(notes(job)));
    byId("filling").hidden = !(session.connected && painter.isLate && painter.missing === "fill");
    showShare("filling", painter.progress);
    byId("status").hidden = !byId("note").textContent;
  }

  byId("dismiss").addEventListener("click", () => {
    dismissed = byId("cause").textContent;
    show();
  });
  session.addEventListener("command", () => (dismissed = ""));
  session.addEventListener("change", show);
  painter.addEventListener("frame", show);
  setInterval(show, TICK_MS); // a long wait brings neither a change nor a frame
}

function filling(share) {
  return share ? `Filling… ${Math.floor(100 * share)}%` : "Filling… A large hole takes longer, and so does a pipeline's first fill.";
}

function showShare(id, share) {
  if (share) byId(id).value = share;
  else byId(id).removeAttribute("value");
}

function lines(texts) {
  return [...new Set(texts.filter(Boolean))].join("\n");
}

/** Give a message a full stop, and a capital unless it begins with what may be a file's name. */
function sentence(text, capital = true) {
  const begun = capital ? text.replace(/^[a-z](?=[a-z]* )/, (letter) => letter.toUpperCase()) : text;
  return /[.?]$/.test(begun) ? begun : `${begun}.`;
}
