// This module creates the parts of the page and connects them.
import { reviewArchive } from "./archive.js";
import { byId, Controls } from "./controls.js";
import { CopySource } from "./copy-source.js";
import { listenToKeys } from "./keys.js";
import { showMessages } from "./messages.js";
import { Painter } from "./painter.js";
import { Pointer } from "./pointer.js";
import { Session } from "./session.js";
import { View } from "./view.js";

export const session = new Session();
export const view = new View(byId("picture"));
export const painter = new Painter(view, session);
const pointer = new Pointer(view, session, painter, byId("ring"), new CopySource(byId("source")));
const controls = new Controls({ view, session, painter, pointer });
listenToKeys({ view, painter, pointer, controls });
showMessages({ session, painter, pointer });
reviewArchive({ session });

addEventListener("pagehide", () => {
  pointer.finish();
  session.flush();
});
addEventListener("beforeunload", (event) => session.hasUnsent && event.preventDefault());
session.poll();
