// This module creates the parts of the page and connects them.
import { reviewArchive } from "./archive.js";
import { Controls } from "./controls.js";
import { CopySource } from "./copy-source.js";
import { controlDetection } from "./detection.js";
import { byId } from "./dom.js";
import { listenToKeys } from "./keys.js";
import { Marks } from "./marks.js";
import { showMessages } from "./messages.js";
import { Painter } from "./painter.js";
import { Pointer } from "./pointer.js";
import { Session } from "./session.js";
import { View } from "./view.js";
import { listenToWheel } from "./wheel.js";

function start() {
  const session = new Session();
  const view = new View(byId("picture"));
  const painter = new Painter(view, session);
  const pointer = new Pointer(view, session, painter, byId("ring"), new CopySource(byId("source"), session));
  const controls = new Controls({ view, session, painter, pointer });
  const marks = new Marks({ view, session, painter, controls });
  controlDetection({ session, controls });
  listenToKeys({ view, painter, pointer, controls, marks });
  listenToWheel(view);
  showMessages({ session, painter, pointer });
  reviewArchive({ session });

  session.addEventListener("command", () => pointer.finish());
  addEventListener("pagehide", () => {
    pointer.finish();
    session.flush();
  });
  addEventListener("beforeunload", (event) => session.outbox.entries.length && event.preventDefault());
  session.poll();
  return { session, view, painter };
}

// Tests drive these parts. The page's address changes with the server's token, and an import from there gets the same ones.
export const { session, view, painter } = (globalThis.scanmend ??= start());
