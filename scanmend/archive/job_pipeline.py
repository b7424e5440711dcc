"""This module tells whether a job still asks for the pipeline of a record, whatever defaults were tuned since."""

from dataclasses import dataclass
from typing import Any, Self

from scanmend import stages
from scanmend.graphs.declare.description import BUILT_IN, build, describe, matches
from scanmend.graphs.declare.named import NAMED
from scanmend.graphs.declare.pipeline import Pipeline
from scanmend.graphs.plan.planner import TILE
from scanmend.restoration.record import Record

# Records before version 0.3.0 do not say what the job asked for, so it is worked out from the defaults of their time.
# Each row has a stage, a parameter, its default in version 0.1.0, and its default since then.
TUNED = (
    (stages.PatchMatch, "matches", 8, 7),
    (stages.PatchMatch, "tries", 6, 9),
    (stages.Martinez, "sigma", 0.3, 0.5),
    (stages.Martinez, "threshold", 0.06, 0.1),
)
TUNED_IN_DEFAULT_PIPELINE = ((stages.SteeredDiffusion, "rounds", 1, 2), (stages.PoissonBlend, "anchor", 0.015, 0.005))


@dataclass(frozen=True)
class JobPipeline:
    """This holds a pipeline, with what the job says of it and what that comes to in this version."""

    pipeline: Pipeline
    given: str | list[dict[str, Any]] | dict[str, Any]  # a name, the job's list of stages, or what a Python file chose
    description: dict[str, Any]  # taken before it runs, which may change what its stages refer to

    @classmethod
    def named(cls, name: str) -> Self:
        return cls(NAMED[name][1], name, describe(NAMED[name][1]))

    @classmethod
    def listed(cls, entries: list[Any]) -> Self:
        """Build a pipeline from a job's list, in which each stage is a name or a table."""
        pipeline = build(entries, TILE)
        description = describe(pipeline)
        given = [
            {key: stage[key] for key in (entry if isinstance(entry, dict) else ["stage"])}
            for entry, stage in zip(entries, description["stages"], strict=True)
        ]
        return cls(pipeline, given, description)

    @classmethod
    def from_python(cls, pipeline: Pipeline) -> Self:
        description = describe(pipeline)
        chosen = list(map(_chosen_in_python, pipeline.stages, description["stages"]))
        return cls(pipeline, description | {"stages": chosen}, description)

    def made(self, record: Record) -> bool:
        """Return whether a record is of this pipeline, as this version of scanmend or another has it."""
        recorded = record["pipeline"]
        if matches(recorded, self.description):
            return True
        if job := job_note(record):
            return job.get("pipeline") == self.given
        if not is_of_first_release(record) or len(recorded["stages"]) != len(self.pipeline.stages):
            return False
        earlier = [self._in_first_release(number, stage) for number, stage in enumerate(recorded["stages"])]
        return matches(recorded, self.description | {"stages": earlier})

    def _in_first_release(self, number: int, recorded: dict[str, Any]) -> dict[str, Any]:
        """Describe one stage with the defaults of version 0.1.0, for the parameters that the job leaves to scanmend."""
        stage = self.pipeline.stages[number]
        described = dict(self.description["stages"][number])
        listed = self.given[number] if isinstance(self.given, list) else {}
        builds_on_default = "default" in map(_taken_from, self.pipeline.stages)
        for kind, key, then, now in TUNED + (TUNED_IN_DEFAULT_PIPELINE if builds_on_default else ()):
            if isinstance(stage, kind) and key not in listed and described[key] == now:  # noqa: SIM102
                # A Python file may have set the present default itself, and then the record has that value too.
                if not isinstance(self.given, dict) or recorded.get(key) == then:
                    described[key] = then
        return described


def is_of_first_release(record: Record) -> bool:
    return record["agents"].get("scanmend") == "0.1.0" or "xmp_history" not in record


def job_note(record: Record) -> dict[str, Any]:
    """Return what a record says of the job, which is nothing before version 0.3.0."""
    note = record["event"].get("job")
    return note if isinstance(note, dict) else {}


def _chosen_in_python(stage: stages.Stage, described: dict[str, Any]) -> dict[str, Any]:
    """Return what a user's file says of a stage, without the parameters that it leaves to scanmend."""
    if name := _taken_from(stage):
        return {"stage": described["stage"], "of": name}
    if type(stage) not in BUILT_IN.values():
        return described
    return {key: value for key, value in described.items() if value != getattr(type(stage), key, None)}


def _taken_from(stage: stages.Stage) -> str | None:
    """Return the name of the pipeline of which this very object is a stage, if there is one."""
    return next((name for name, (_, named) in NAMED.items() if any(stage is each for each in named.stages)), None)
