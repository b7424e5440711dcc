"""The actions that are in effect, and those that were undone."""

from typing import NamedTuple

from scanmend.editor.cache import digest
from scanmend.editor.strokes.actions import Action, Entry, Ink
from scanmend.editor.strokes.shapes import Index
from scanmend.rect import Rect


class Step(NamedTuple):
    action: Action
    tiles: list[Index]
    joined: bool  # it is undone and redone together with the step before
    digest: str  # of this step and all before it
    choices: dict[str, Entry]  # the last detection, pipeline and seed so far
    protects: bool  # whether any step so far painted a protected area
    copies: bool  # likewise, said where to copy from


class Layer(NamedTuple):
    """A step that touches a tile, on top of the earlier ones that do."""

    step: Step
    below: "Layer | None"


START = Step(Action("start", {}), [], False, "", {}, False, False)


class History:
    def __init__(self, whole: Rect) -> None:
        self.whole, self.done, self.undone = whole, [START], list[Step]()
        self.layers: dict[Index, Layer] = {}
        self.identifiers: set[str] = set()  # the page sends an action again if it got no answer
        self.revision, self.has_detected = 0, False

    @property
    def last(self) -> Step:
        return self.done[-1]

    def take(self, action: Action, line: bytes) -> None:
        self.revision += 1
        self.has_detected |= action.kind == "detect"
        self.identifiers.update([action.fields["id"]] if "id" in action.fields else [])
        if action.kind == "undo":
            while self.last is not START and self._pop().joined:
                pass
        elif action.kind == "redo" and self.undone:
            self._push(self.undone.pop())
            while self.undone and self.undone[-1].joined:
                self._push(self.undone.pop())
        elif action.kind != "redo":
            self.undone.clear()
            self._push(self._step(action, line))

    def _step(self, action: Action, line: bytes) -> Step:
        last, is_choice = self.last, action.kind in ("detect", "pipeline", "seed")
        return Step(
            action,
            action.shape.tiles(self.whole) if action.shape else [],
            "joins" in action.fields and action.fields["joins"] == last.action.fields.get("id"),
            digest(last.digest, line),
            last.choices | {action.kind: action.fields} if is_choice else last.choices,
            last.protects or action.ink is Ink.PROTECT,
            last.copies or action.ink is Ink.COPY,
        )

    def _push(self, step: Step) -> None:
        self.done.append(step)
        for index in step.tiles:
            self.layers[index] = Layer(step, self.layers.get(index))

    def _pop(self) -> Step:
        self.undone.append(step := self.done.pop())
        for index in step.tiles:
            if below := self.layers.pop(index).below:
                self.layers[index] = below
        return step
