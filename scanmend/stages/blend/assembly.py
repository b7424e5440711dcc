"""Adding the layers up."""

from dataclasses import dataclass

from scanmend.stages.stage import Stage
from scanmend.stages.window import Layers, Window


@dataclass(frozen=True, kw_only=True)
class Assembly(Stage):
    """Add the filled structure and texture (Grossauer §2.6).

    The paper's soft mask, m·restored + (1 − m)·image, is applied to the result of every pipeline.
    """

    needs = ("structure", "texture")
    gives = ("restored",)

    def run(self, window: Window) -> Layers:
        return {"restored": window["structure"] + window["texture"]}
