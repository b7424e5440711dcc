// This table lists the tools. Each has a button of the same name in index.html.

/**
 * A tool's `does` is the action that its gesture sends. `sized` means that it has the brush's size and ring, and
 * `showsMask` that the mask is turned on with it. With Alt it paints the ink `erases`, or else "erase".
 */
export const TOOLS = {
  brush: { key: "b", does: "brush", ink: "mark", sized: true },
  lasso: { key: "l", does: "lasso", ink: "mark" },
  trace: { key: "t", does: "trace", ink: "mark", showsMask: true },
  stainBrush: { key: "s", does: "brush", ink: "stain", erases: "unstain", sized: true },
  stainLasso: { key: "w", does: "lasso", ink: "stain", erases: "unstain" },
  eraser: { key: "e", does: "brush", ink: "erase", sized: true },
  copy: { key: "c", does: "brush", ink: "copy", sized: true },
  protect: { key: "p", does: "brush", ink: "protect", sized: true, showsMask: true },
  drop: { key: "d", does: "drop", showsMask: true },
  pan: { key: "h" },
};

/** These are the colours in which a stroke is drawn until the tiles show it. */
export const INKS = { mark: "#ff0050", copy: "#3cdc82", protect: "#3caaff", stain: "#9646f0", erase: "#ffffff", unstain: "#ffffff" };
