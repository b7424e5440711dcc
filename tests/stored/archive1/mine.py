from dataclasses import dataclass

from scanmend import Pipeline, get_pipeline, stages


@dataclass(frozen=True, kw_only=True)
class Own(stages.PatchMatch):
    def run(self, window):
        return super().run(window)


own = Pipeline(Own(layer="image"))
built_on_default = Pipeline(*get_pipeline("default").stages[:3], stages.PatchMatch(grain=0.5), stages.PoissonBlend())
