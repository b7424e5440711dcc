// These controls list the scans of an archive, step through them, and approve them.
import { ask } from "./api.js";
import { byId, counted, setText } from "./dom.js";

const LIST_MS = 3000; // at least, between two looks for scans that a run has added
const STROKES = { unsaved: "unsaved strokes", unapproved: "corrected, not approved" };

export function reviewArchive({ session }) {
  let rows = []; // as the server orders them
  const listed = { of: "", due: 0 }; // the state for which the list was last fetched, and when it is due anyway
  let listing = Promise.resolve();
  let drawn = {}; // the `rows` and the `order` that the menu shows, and its `text`
  let approving = null; // the number of the last job before the approval

  const isByAmount = () => byId("order").value === "filled";
  const ordered = () => (isByAmount() ? rows.toSorted((a, b) => b.share - a.share) : rows);
  const place = () => ordered().findIndex((row) => row.number === session.state.archive.number);
  const isLeft = (row) => !row.approved && !row.obstacle;
  const goTo = (row) => row && session.run("open", { number: row.number });

  byId("previous-scan").addEventListener("click", () => goTo(ordered()[place() - 1]));
  byId("next-scan").addEventListener("click", () => goTo(ordered()[place() + 1]));
  byId("scans").addEventListener("change", ({ target }) => goTo(ordered()[target.selectedIndex]));
  byId("order").addEventListener("change", show);
  byId("approve").addEventListener("click", async () => {
    const before = session.state.job?.number ?? 0;
    if (await session.run("approve")) approving = before;
    show();
  });

  // Requests go one at a time, so that an older list never replaces a newer one.
  function list() {
    listed.due = Infinity;
    listing = listing.then(async () => {
      const began = performance.now();
      rows = await ask("scans").catch(() => rows); // the session says what is wrong
      listed.due = performance.now() + LIST_MS + 20 * (performance.now() - began);
      show();
    });
    return listing;
  }

  async function goOn() {
    const { id } = session.scan;
    await list();
    if (session.scan?.id !== id || session.isBusy) return;
    const next = ordered().slice(place() + 1).find(isLeft);
    const left = rows.filter(isLeft).length;
    if (next) goTo(next);
    else if (left) session.tell(`That was the last scan. Of the earlier ones, ${counted(left)} ${left === 1 ? "is" : "are"} not approved.`);
    else session.tell("That was the last scan, and all are approved.");
  }

  function label({ name, approved, attention, strokes, obstacle, share }) {
    const notes = [isByAmount() && `${(100 * share).toFixed(2)}% filled`, STROKES[strokes], obstacle].filter(Boolean);
    return `${approved ? "✓ " : attention.length ? "⚑ " : ""}${name}${notes.length ? ` (${notes.join("; ")})` : ""}`;
  }

  function showList() {
    const order = byId("order").value;
    if (drawn.rows === rows && drawn.order === order) return;
    const entries = ordered().map((row) => [label(row), row.attention.join("\n")]);
    const isNew = drawn.text !== JSON.stringify(entries); // a menu that is drawn again closes
    drawn = { rows, order, text: JSON.stringify(entries) };
    if (isNew) {
      const options = document.createDocumentFragment();
      for (const [text, title] of entries) options.append(Object.assign(new Option(text), { title }));
      byId("scans").replaceChildren(options);
    }
    const total = rows.filter((row) => !row.obstacle).length;
    setText("tally", rows.length ? `${counted(total - rows.filter(isLeft).length)} of ${counted(total)} approved` : "");
  }

  function show() {
    const { state, scan, isBusy } = session;
    byId("archive").hidden = byId("approve").hidden = !state.archive;
    if (!state.archive) return;
    byId("save").classList.remove("primary");
    const of = JSON.stringify([scan?.id, scan?.saved, scan?.approved]);
    if (session.connected && !isBusy && (of !== listed.of || performance.now() > listed.due)) {
      listed.of = of;
      list();
    }
    showList();
    const index = place();
    if (!isBusy && byId("scans").selectedIndex !== index) byId("scans").selectedIndex = index;
    byId("scans").disabled = isBusy;
    byId("previous-scan").disabled = isBusy || index < 1;
    byId("next-scan").disabled = isBusy || index === rows.length - 1;
    if (approving !== null && state.job?.number > approving && !isBusy) {
      approving = null;
      if (scan?.approved) goOn();
    }
  }

  session.addEventListener("change", show);
  setInterval(() => performance.now() > listed.due && show(), LIST_MS / 3);
}
