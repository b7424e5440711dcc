"""The history tracks which actions are in effect, and which have been undone."""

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
    copies: bool  # whether any step so far painted with the copy tool
    stains: bool  # whether any step so far painted a stain


class TileSteps(NamedTuple):
    """This is a linked list of the steps that touch one tile, with the newest first."""

    step: Step
    earlier: "TileSteps | None"


START = Step(Action("start", {}), [], False, "", {}, False, False, False)


class History:
    def __init__(self, whole: Rect) -> None:
        self.whole = whole
        self.done = [START]
        self.undone = list[Step]()
        self.tile_steps: dict[Index, TileSteps] = {}
        self.identifiers: set[str] = set()  # the page sends an action again if it got no answer
        self.revision = 0
        self.has_detected = False

    @property
    def last(self) -> Step:
        return self.done[-1]

    def apply(self, action: Action, line: bytes) -> None:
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
        last = self.last
        is_choice = action.kind in ("detect", "pipeline", "seed")
        return Step(
            action,
            action.shape.tiles(self.whole) if action.shape else [],
            "joins" in action.fields and action.fields["joins"] == last.action.fields.get("id"),
            digest(last.digest, line),
            last.choices | {action.kind: action.fields} if is_choice else last.choices,
            last.protects or action.ink is Ink.PROTECT,
            last.copies or action.ink is Ink.COPY,
            last.stains or action.ink is Ink.STAIN,
        )

    def _push(self, step: Step) -> None:
        self.done.append(step)
        for index in step.tiles:
            self.tile_steps[index] = TileSteps(step, self.tile_steps.get(index))

    def _pop(self) -> Step:
        self.undone.append(step := self.done.pop())
        for index in step.tiles:
            if earlier := self.tile_steps.pop(index).earlier:
                self.tile_steps[index] = earlier
        return step
