// These helpers write to the page. Names and messages enter it only as text, never as HTML.

export const byId = (id) => document.getElementById(id);
export const counted = (value) => value.toLocaleString("en");

/** Set an element's text only if it differs, so that a selection stays and a screen reader does not repeat it. */
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}
