// These controls step through the scans of an archive, and approve them.
import { ask } from "./api.js";
import { byId } from "./dom.js";

export function reviewArchive({ session }) {
  let listed = null;
  let approving = null; // the number of the last job before the approval

  const goTo = (number) => session.run("open", { number });
  const label = (name, approved) => `${approved ? "✓ " : ""}${name}`;

  byId("previous-scan").addEventListener("click", () => goTo(session.state.archive.number - 1));
  byId("next-scan").addEventListener("click", () => goTo(session.state.archive.number + 1));
  byId("scans").addEventListener("change", ({ target }) => goTo(target.selectedIndex));
  byId("approve").addEventListener("click", async () => {
    approving = session.state.job?.number ?? 0;
    if (!(await session.run("approve"))) approving = null;
  });

  async function list() {
    try {
      const options = document.createDocumentFragment();
      for (const { name, approved } of await ask("scans")) options.append(new Option(label(name, approved)));
      byId("scans").replaceChildren(options);
      show();
    } catch {
      listed = null;
    }
  }

  function show() {
    const { archive, job, scan } = session.state;
    const { isBusy } = session;
    byId("archive").hidden = byId("approve").hidden = !archive;
    byId("previous-scan").disabled = !archive || isBusy || archive.number === 0;
    byId("next-scan").disabled = !archive || isBusy || archive.number === archive.count - 1;
    if (!archive) return;
    listed ??= list();
    const scans = byId("scans");
    const option = scans.options[archive.number];
    scans.disabled = isBusy;
    byId("save").classList.remove("primary");
    if (option && !option.selected) option.selected = true;
    if (option && scan && option.textContent !== label(scan.name, scan.approved)) option.textContent = label(scan.name, scan.approved);
    if (approving !== null && job?.number > approving && !isBusy) {
      approving = null;
      if (scan?.approved && archive.number < archive.count - 1) goTo(archive.number + 1);
    }
  }

  session.addEventListener("change", show);
}
