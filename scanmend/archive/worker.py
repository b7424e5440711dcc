"""Bringing one scan's output up to date."""

import json
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scanmend.archive import arrival
from scanmend.archive.outcome import Outcome, Status
from scanmend.archive.pairing import Item
from scanmend.archive.report import pictures
from scanmend.archive.shelf import Shelf
from scanmend.archive.tree import COMPANION
from scanmend.errors import InputError, first_line, noting, with_file
from scanmend.graphs.identity import identity
from scanmend.graphs.sharing import Stopped
from scanmend.io.outputs import check_format
from scanmend.io.save import save_scan
from scanmend.io.scan import open_scan
from scanmend.io.staging import check_output
from scanmend.restoration.fixity import input_facts, stamp, whole_path
from scanmend.restoration.opening import doubt_large_mask, open_order, settle_mask
from scanmend.restoration.record import Record, agents, make_record, now, record_path, write_record

ROLE_WORDS = {
    "master": "the scan",
    "given_mask": "the mask",
    "infrared": "the infrared",
    "protect": "the protection mask",
    "model": "the model",
}


class StillArriving(InputError):
    pass


@dataclass(frozen=True)
class Worker:
    shelf: Shelf
    dry_run: bool
    redo: bool  # what another version made

    def at_a_glance(self, item: Item) -> Outcome | None:
        """The outcome if sizes and times alone show that there is nothing to do."""
        try:
            record = self.shelf.record_of(item.output)
            if record is None or self._other_terms(item, record) or not pictures.exist(self.shelf.root, record):
                return None
            for role, path in _comparable_inputs(item, record).items():
                if (record["inputs"][role]["path"], record["inputs"][role]["stamp"]) != (whole_path(path), stamp(path)):
                    return None
            for output, facts in self._outputs(item, record):
                if stamp(str(output), movable=True) != facts["stamp"]:
                    return None
        except (InputError, OSError):
            return None
        return Outcome(item.name, Status.UNCHANGED, "", item.output, record)

    def process(self, item: Item, writing: set[str]) -> Outcome:
        """Whatever goes wrong is this scan's outcome alone."""
        try:
            return self._process(item, writing)
        except Stopped:
            return Outcome(item.name, Status.TO_DO, "the run was stopped")
        except StillArriving as reason:
            return Outcome(item.name, Status.WAITING, str(reason))
        except InputError as error:
            cause = self._as_published(item, str(error))
            if arrival.may_have_stalled(item.order.inputs().values(), cause):
                return Outcome(item.name, Status.WAITING, f"it is new, and may not be whole yet: {cause}")
            return Outcome(item.name, Status.FAILED, cause)
        except OSError as error:
            return Outcome(item.name, Status.FAILED, self._as_published(item, with_file(error)))
        except Exception as error:
            return Outcome(item.name, Status.FAILED, f"{type(error).__name__}: {first_line(error)}")

    def _process(self, item: Item, writing: set[str]) -> Outcome:
        paths, target = item.order.inputs(), self.shelf.root / item.output
        if reason := arrival.still_arriving(paths.values(), item.treatment.settle, writing):
            raise StillArriving(reason)
        record = self.shelf.record_of(item.output)
        self.shelf.check_place(target.parent)
        for path in {target, *(path for path, _ in self._outputs(item, record))}:
            check_output(path, paths.values(), overwrite=True)
            self.shelf.check_ours(path, record)
        if record is None and self.dry_run:
            return Outcome(item.name, Status.TO_DO, "it is new")
        inputs = {role: input_facts(path) for role, path in paths.items()}
        if record:
            _check_same_master(target, record["inputs"]["master"], inputs["master"])
        reason = "it is new" if record is None else self._what_changed(item, record, inputs)
        if reason and self.dry_run:
            return Outcome(item.name, Status.TO_DO, reason)
        if reason or record is None:
            return self._restore(item, inputs, record)
        if not self.dry_run:
            self._refresh(item, record, {role: inputs[role] for role in record["inputs"]})
        return Outcome(item.name, Status.UNCHANGED, "", item.output, record)

    def _what_changed(self, item: Item, record: Record, inputs: dict[str, Any]) -> str | None:
        if terms := self._other_terms(item, record):
            return terms
        for role in record["inputs"]:
            if inputs[role]["sha256"] != record["inputs"][role]["sha256"]:
                return f"{ROLE_WORDS[role]} changed"
        missing = [path.name for path, _ in self._outputs(item, record) if not path.exists()]
        return f"{missing[0]} is missing" if missing else None

    def _refresh(self, item: Item, record: Record, inputs: dict[str, Any]) -> None:
        """The bytes are as recorded, so note the new times and places, and spare the next run the hashing."""
        target = self.shelf.root / item.output
        outputs = {
            role: facts | {"stamp": stamp(str(target.with_name(facts["path"])), movable=True)}
            for role, facts in record["outputs"].items()
        }
        if (inputs, outputs) != (record["inputs"], record["outputs"]):
            write_record(record | {"inputs": inputs, "outputs": outputs}, record_path(target))
        if not pictures.exist(self.shelf.root, record):
            with noting(aloud=False), self.shelf.working(item.output) as draft:
                scan = open_scan(item.order.master, page=record["damage"]["page"])
                pictures.draw(draft.with_name(".pictures"), record, scan, target)
                pictures.put(draft.with_name(".pictures"), self.shelf.root, record)

    def _restore(self, item: Item, inputs: dict[str, Any], earlier: Record | None) -> Outcome:
        order, method, started, clock = item.order, item.treatment.pipeline, now(), time.monotonic()
        with noting(aloud=False) as notes, self.shelf.working(item.output) as draft:
            try:
                opened = open_order(order)
                check_format(str(draft), opened.scan.dtype, opened.scan.shape, opened.scan.attrs, pyramid=order.pyramid)
                opened, mask_path = settle_mask(opened, draft)
                layers = method.pipeline.apply(opened.scan, opened.mask, **opened.keywords)
                doubt_large_mask(layers)
                key = json.dumps([identity(method.pipeline), [f["sha256"] for f in inputs.values()], order.settings()])
                save_scan(layers.restored, draft, pyramid=order.pyramid, resume=key)
            except Exception:
                _check_at_rest(item, inputs)
                raise
            _check_at_rest(item, inputs)
            record = make_record(
                order,
                opened,
                layers,
                pipeline=method.description,
                inputs=inputs,
                outputs={"output": draft, "mask": mask_path},
                started=started,
                warnings=[self._as_published(item, note) for note in notes],
            )
            record["event"]["replaces"] = earlier and earlier["event"]["identifier"]
            pictures.draw(draft.with_name(".pictures"), record, opened.scan, draft)
            write_record(record, record_path(draft))
            pictures.put(draft.with_name(".pictures"), self.shelf.root, record)
            if replaced := self.shelf.publish(item.output):
                pictures.discard(self.shelf.root, replaced)
        note = f"{layers.damaged_pixels:,} pixels, {time.monotonic() - clock:.1f} s"
        return Outcome(item.name, Status.RESTORED, note, item.output, record)

    def _outputs(self, item: Item, record: Record | None) -> list[tuple[Path, dict[str, str]]]:
        folder = (self.shelf.root / item.output).parent
        return [(folder / facts["path"], facts) for facts in (record["outputs"].values() if record else ())]

    def _as_published(self, item: Item, message: str) -> str:
        return message.replace(str(self.shelf.work_folder(item.output)), str((self.shelf.root / item.output).parent))

    def _other_terms(self, item: Item, record: Record) -> str | None:
        if record["pipeline"] != item.treatment.pipeline.description:
            return "the pipeline changed"
        if roles := sorted(record["inputs"].keys() ^ _comparable_inputs(item, record).keys()):
            return f"{ROLE_WORDS.get(roles[0], 'the mask')} changed"
        if record["settings"] != item.order.settings():
            return "the settings changed"
        if self.redo and any(
            record["agents"].get(key) != agents()[key] for key in ("scanmend", "scanmend_source_sha256")
        ):
            return f"another version of scanmend made it ({record['agents'].get('scanmend')})"
        return None


def _comparable_inputs(item: Item, record: Record) -> dict[str, str]:
    """Version 0.1.0 did not know NAME_IR.tif for infrared, and an upgrade alone must redo nothing."""
    paths = item.order.inputs()
    unknown_then = "infrared" in paths and not COMPANION.fullmatch(Path(paths["infrared"]).name)
    if unknown_then and record["agents"].get("scanmend") == "0.1.0":
        del paths["infrared"]
    return paths


def _check_same_master(target: Path, recorded: dict[str, str], present: dict[str, str]) -> None:
    """A master may change, or move. One beside it whose output had this name gets another in the same run."""
    old, new = Path(recorded["path"]), Path(present["path"])
    if old != new and recorded["sha256"] != present["sha256"]:
        there = os.path.lexists(old)
        if (there and old.parent != new.parent) or (not there and old.name != new.name):
            raise InputError(f"{target} is the restoration of another master, {old}; move it away with its record")


def _check_at_rest(item: Item, inputs: dict[str, Any]) -> None:
    for role, path in item.order.inputs().items():
        if stamp(path) != inputs[role]["stamp"]:
            raise StillArriving(f"{Path(path).name} changed while it was being restored")
