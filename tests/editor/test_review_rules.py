"""Corrections belong to a master's content, and an approval belongs to one result that a person saw."""

import json
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
from editing import box, brush, served
from masters import MASK, damaged, logged, put, put_pair, record

from scanmend import open_mask, open_scan
from scanmend.archive import updater
from scanmend.editor.archive import ArchiveReview
from scanmend.io.storage.location import Location

JOB = 'pipeline = "fast"\n'
OTHER_JOB = 'pipeline = [{ stage = "SteeredDiffusion", layer = "image", scale = 1.0, rounds = 1 }]\n'
CORRECTION = box(48, 4, 60, 14)
KEEP = np.zeros_like(MASK)
KEEP[:24, 30:56] = True


def reviewing():
    return served(ArchiveReview(Location.of("out")))


def row(editor, name):
    return next(each for each in editor.ask("scans") if each["name"] == name)


def go_to(editor, name):
    return editor.ask("open", {"number": row(editor, name)["number"]})


def state(output):
    note = record(f"out/{output}")["event"].get("review", {})
    return {word for word in ("approved", "corrected") if note.get(word)}


def pixels(output):
    return open_scan(f"out/{output}").values


def correct_and_approve(*more):
    with reviewing() as editor:
        editor.act(CORRECTION, *more)
        shown = editor.preview()
        assert editor.run("approve")["status"] == "done"
    return shown


@pytest.fixture
def restored(archive):
    put_pair("a.png")
    archive(JOB)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (lambda: put("in/a.png", damaged(7)), "a.png has changed since it was restored"),
        (lambda: Path("in/a.png").rename("in/b.png"), "moved, renamed or deleted"),
        (lambda: Path("in/a.png").unlink(), "moved, renamed or deleted"),
        (lambda: put("in/a.mask.png", MASK[::-1]), "a.mask.png has changed since it was restored"),
        (lambda: put("out/a.png", damaged()), "has changed since scanmend wrote it"),
        (lambda: Path("out/a.png").unlink(), "has been moved or deleted"),
    ],
)
def test_what_no_run_would_use_cannot_be_approved(restored, event, words):
    with reviewing() as editor:
        event()
        assert words in editor.ask("state")["problems"][0]
        job = editor.run("approve")
        assert job["status"] == "failed" and words in job["message"] and not editor.scan["approved"]
    assert not list(Path("out/.scanmend").rglob("review.json"))


def test_a_scan_that_a_run_redoes_is_shown_anew_and_used_as_shown(restored, archive):
    with reviewing() as editor:
        old = editor.act(CORRECTION)["id"]
        put("in/a.mask.png", MASK[::-1])
        archive(JOB)
        assert "a run has restored this scan again" in editor.ask("state")["warnings"][0]
        assert editor.request("api/approve", {"scan": old})[0] == 409
        mask = editor.mask()
        assert mask[MASK[::-1]].all() and mask[4:14, 48:60].all()
        editor.run("approve")
    put("in/a.mask.png", MASK)
    archive(JOB)
    with reviewing() as editor:
        assert np.array_equal(editor.mask(), mask) and np.array_equal(editor.preview(), pixels("a.png"))
        assert editor.scan["approved"]


@pytest.mark.parametrize("run_between", [False, True])
@pytest.mark.parametrize("how", ["renamed", "renamed without its mask", "format", "copied"])
def test_corrections_follow_the_master(restored, archive, how, run_between):
    shown = correct_and_approve()
    if run_between:
        archive(JOB)
    Path("in/box").mkdir()
    for suffix in {"format": [], "renamed without its mask": [".png"]}.get(how, [".png", ".mask.png"]):
        (shutil.copyfile if how == "copied" else shutil.move)(f"in/a{suffix}", f"in/box/b{suffix}")
        if how == "copied":
            put(f"in/box/b{suffix}", Path(f"in/box/b{suffix}").read_bytes())
    job, output = (JOB + 'format = "tif"', "a.tif") if how == "format" else (JOB, "box/b.png")
    assert archive(job)[0] == 0 and not logged(archive(job)[1], "restored")
    assert np.array_equal(pixels(output), shown) and state(output) == {"approved", "corrected"}


def test_corrections_follow_a_master_back_to_a_name_that_has_an_output(restored, archive):
    def move(old, new):
        for suffix in (".png", ".mask.png"):
            Path(f"in/{old}{suffix}").rename(f"in/{new}{suffix}")

    move("a", "b")
    archive(JOB)
    shown = correct_and_approve()
    move("b", "a")
    archive(JOB)
    assert np.array_equal(pixels("a.png"), shown) and state("a.png") == {"approved", "corrected"}


def test_an_approval_follows_a_master_whose_name_another_takes(archive):
    for seed, name in enumerate(("b.png", "c.png")):
        put_pair(name, seed)
    archive(JOB)
    with reviewing() as editor:
        editor.run("approve")
    for old, new in ("ba", "cb"):
        for suffix in (".png", ".mask.png"):
            Path(f"in/{old}{suffix}").rename(f"in/{new}{suffix}")
    archive(JOB + "[cluster]\nscans_at_once = 1")
    assert state("a.png") == {"approved"} and not state("b.png")


def test_equal_masters_that_were_restored_side_by_side_keep_their_own_masks(archive):
    put_pair("a.png")
    put("in/b.png", damaged())
    put("in/b.mask.png", MASK[::-1])
    archive(JOB)
    correct_and_approve()
    assert logged(archive(JOB)[1], "restored") == ["a.png"] and not state("b.png")


@pytest.mark.parametrize("change", [OTHER_JOB, JOB + "seed = 1"])
def test_another_result_keeps_the_corrections_and_ends_the_approval(restored, archive, change):
    correct_and_approve()
    archive(JOB)
    assert "this result is not approved" in archive(change)[1] and state("a.png") == {"corrected"}
    with reviewing() as editor:
        assert np.array_equal(editor.preview(), pixels("a.png")) and editor.mask()[4:14, 48:60].all()
        assert editor.scan["saved"] and not editor.scan["approved"] and row(editor, "a.png")["strokes"] == "unapproved"
        editor.run("approve")
    assert "1 unchanged" in archive(change)[1] and state("a.png") == {"approved", "corrected"}


def test_undoing_a_chosen_pipeline_and_seed_gives_the_jobs_present_ones(restored, archive):
    correct_and_approve({"do": "pipeline", "name": "fast"}, {"do": "seed", "seed": 5})
    archive(JOB)
    assert "1 unchanged" in archive(OTHER_JOB + "seed = 2")[1] and "approved" in state("a.png")
    with reviewing() as editor:
        assert editor.act({"do": "undo"}, {"do": "undo"})["seed"] == 2
        shown = editor.preview()
        editor.run("approve")
    assert "1 restored" in archive(OTHER_JOB + "seed = 2")[1]
    assert np.array_equal(pixels("a.png"), shown) and "approved" in state("a.png")


@pytest.mark.parametrize("when", ["before the run", "before the correction", "while it is open", "afterwards"])
def test_a_protection_file_is_shown_and_kept(archive, when):
    def protect(now):
        if now == when:
            put("in/a.protect.png", KEEP)

    put_pair("a.png")
    protect("before the run")
    archive(JOB)
    protect("before the correction")
    with reviewing() as editor:
        editor.act(CORRECTION)
        protect("while it is open")
        editor.run("approve")
    protect("afterwards")
    with reviewing() as editor:
        assert np.array_equal(editor.protected(), KEEP) and editor.scan["approved"] == (when != "afterwards")
        shown = editor.preview()
    archive(JOB)
    assert np.array_equal(pixels("a.png"), shown) and np.array_equal(shown[KEEP], damaged()[KEEP])
    assert ("approved" in state("a.png")) == (when != "afterwards")


@pytest.mark.parametrize("strokes", [[], [CORRECTION]])
def test_saving_without_a_change_keeps_the_approval(restored, archive, strokes):
    with reviewing() as editor:
        editor.act(*strokes)
        editor.run("approve")
        assert editor.run("save")["status"] == "done" and editor.scan["approved"]
    archive(JOB)
    assert "approved" in state("a.png")


def test_corrections_that_were_undone_cost_no_restoration(restored, archive):
    with reviewing() as editor:
        editor.act(CORRECTION)
        editor.run("save")
        editor.act({"do": "undo"})
        editor.run("approve")
    assert "1 unchanged" in archive(JOB)[1] and state("a.png") == {"approved"}
    assert not list(Path("out/.scanmend/review").rglob("mask-*"))


@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_scan_that_is_corrected_during_its_restoration_waits(restored, archive, monkeypatch, moment):
    restore_file = updater.restore_file

    def interrupted(*arguments, **options):
        made = restore_file(*arguments, **options) if moment == "after" else None
        editor.act(brush((10, 40)))
        assert editor.run("approve")["status"] == "done"
        return made or restore_file(*arguments, **options)

    with reviewing() as editor:
        editor.act(CORRECTION)
        editor.run("save")
        with monkeypatch.context() as patch:
            patch.setattr(updater, "restore_file", interrupted)
            status, out, _ = archive(JOB)
        assert status == 0 and "waiting: a.png: it was corrected in the editor" in out
        shown = editor.preview()
    archive(JOB)
    assert np.array_equal(pixels("a.png"), shown) and state("a.png") == {"approved", "corrected"}


def test_the_list_tells_each_scans_state_and_a_restart_goes_on(archive):
    for number in (1, 2, 10, 11, 20):
        put_pair(f"scan{number}.png", number)
    put("in/scan20.mask.png", ~MASK)
    archive(JOB)
    with reviewing() as editor:
        names = [each["name"] for each in editor.ask("scans")]
        assert names == [f"scan{number}.png" for number in (20, 1, 2, 10, 11)] and editor.scan["name"] == names[0]
        warnings = " ".join(editor.ask("state")["warnings"])
        assert "unusual amount" in warnings and warnings.count("of the picture is masked") == 1
        assert "invert_mask = true" in warnings and row(editor, "scan20.png")["share"] == (~MASK).mean()
        go_to(editor, "scan1.png")
        editor.act(CORRECTION)
        go_to(editor, "scan2.png")
        editor.run("approve")
        put_pair("scan3.png", 3)
        archive(JOB)
        rows = [(each["name"], each["approved"], each["strokes"]) for each in editor.ask("scans")]
        assert rows[1:4] == [("scan1.png", False, "unsaved"), ("scan2.png", True, ""), ("scan3.png", False, "")]
        assert go_to(editor, "scan3.png")["scan"]["name"] == "scan3.png"
    Path("in/scan3.png").unlink()
    put("in/scan10.png", damaged(99))
    with reviewing() as editor:
        assert editor.scan["name"] == "scan11.png" and row(editor, "scan3.png")["obstacle"] == "master missing"


def test_the_reviews_of_version_0_2_still_count(archive):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "approvals2", ".", dirs_exist_ok=True)
    for path in Path("out").rglob("*.json"):
        path.write_text(path.read_text().replace("/srv/masters", json.dumps(Path.cwd().as_posix())[1:-1]))
    put("in/equal.png", Path("in/corrected.png").read_bytes())
    with reviewing() as editor:
        approved = [each["name"] for each in editor.ask("scans") if each["approved"]]
        assert approved == ["approved.png", "corrected.png", "kept.png", "pending.png"]
        assert [each["name"] for each in editor.ask("scans") if each["strokes"] == "unsaved"] == ["unsaved.png"]
        opened = go_to(editor, "corrected.png")
        assert opened["scan"]["approved"] and "version 0.2.0 of scanmend" in opened["warnings"][-1]
        assert np.array_equal(editor.mask(), open_mask("out/corrected.png.mask.png"))
    # That version ignored the protection mask of a corrected scan, and so changed protected pixels of spoilt.png.
    for expected in (["pending.png", "spoilt.png"], []):
        status, out, _ = archive(None, "--config", "job.toml")
        assert status == 0 and logged(out, "restored") == expected
        assert [
            path.name for path in sorted(Path("out").glob("*[dgt].png")) if "approved" in state(path.name)
        ] == approved
    Path("in/corrected.png").rename("in/renamed.png")
    archive(None, "--config", "job.toml")
    assert np.array_equal(open_mask("out/renamed.png.mask.png"), open_mask("out/corrected.png.mask.png"))
    assert not state("equal.png")


def test_an_archive_of_the_first_release_is_corrected_as_shown(archive):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "archive1", ".", dirs_exist_ok=True)
    archive(None, "--config", "job.toml")
    shown = {}
    with served(ArchiveReview(Location.of("out"), "mine.py:own")) as editor:
        for name in ("listed.png", "own.png", "painted.tif", "python.png", "sensitive.png"):
            go_to(editor, name)
            editor.act(box(2, 2, 6, 6))
            shown[name] = editor.preview()[..., :1]
            editor.run("approve")
        go_to(editor, "default.png")
        editor.run("approve")
    assert "5 restored, 14 unchanged" in archive(None, "--config", "job.toml")[1]
    for name, picture in shown.items():
        assert np.array_equal(pixels(name), picture) and state(name) == {"approved", "corrected"}, name
    assert state("default.png") == {"approved"}


def test_a_stored_review_of_version_2_still_counts(archive):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "approvals3", ".", dirs_exist_ok=True)
    assert "2 unchanged" in archive(None, "--config", "job.toml")[1]
    assert (state("approved.png"), state("corrected.png")) == ({"approved"}, {"approved", "corrected"})


class Archivist:
    """This takes steps at random, and keeps what it saved and approved in a model of its own."""

    def __init__(self, archive, seed):
        self.archive = archive
        self.random = random.Random(seed)
        self.masters = {}  # the content of each, by its name
        self.contents = iter(range(10**6))
        self.corrections = {}  # the saved mask, by the content
        self.seen = {}  # the approved pictures, by the content
        self.owed = {}  # the picture that the next run must make and note as approved, by the content
        self.job = {"pipeline": JOB, "format": "png"}
        self.is_fresh = False  # whether nothing has changed since the last run
        for name in "ab":
            self.replace(name)
        self.run()

    def pick(self):
        return self.random.choice(sorted(self.masters))

    def output(self, name):
        return f"{name}.{self.job['format']}"

    def replace(self, name=None):
        name = name or self.pick()
        self.masters[name] = next(self.contents)
        put_pair(f"{name}.png", self.masters[name])
        self.is_fresh = False

    def rename(self):
        old = self.pick()
        new = self.random.choice(sorted(set("abcd") - self.masters.keys()))
        for suffix in (".png", ".mask.png"):
            Path(f"in/{old}{suffix}").rename(f"in/{new}{suffix}")
        self.masters[new] = self.masters.pop(old)
        self.is_fresh = False

    def change_mask(self):
        name = self.pick()
        put(f"in/{name}.mask.png", np.roll(MASK, self.random.randrange(1, 9), axis=1))
        if self.masters[name] not in self.corrections:
            self.owed.pop(self.masters[name], None)
        self.is_fresh = False

    def change_job(self):
        key, choices = self.random.choice([("pipeline", {JOB, OTHER_JOB}), ("format", {"png", "tif"})])
        (self.job[key],) = choices - {self.job[key]}
        if key == "pipeline":
            self.owed.clear()
        self.is_fresh = False

    def edit(self):
        if not self.is_fresh and self.random.random() < 0.7:
            self.run()
        name = self.pick()
        content = self.masters[name]
        with reviewing() as editor:
            if self.output(name) not in [each["name"] for each in editor.ask("scans")]:
                return
            if go_to(editor, self.output(name))["fault"]:
                assert not self.is_fresh
                return
            x, y = self.random.randrange(50), self.random.randrange(40)
            editor.act(
                *self.random.choice([[], [{"do": "undo"}], [box(x, y, x + 6, y + 6)], [box(x, 0, x + 9, 48, "erase")]])
            )
            if command := self.random.choice([None, "save", "approve", "approve"]):
                mask, shown = editor.mask(), editor.preview()
                job = editor.run(command)
                if job["status"] == "failed":
                    assert not self.is_fresh
                    return
                self.corrections.pop(content, None)
                self.corrections |= {content: mask} if "uses the corrections" in job["message"] else {}
                self.owed.pop(content, None)
                if command == "approve":
                    self.seen.setdefault(content, []).append(shown)
                    self.owed |= {content: shown} if self.is_fresh else {}

    def run(self):
        status, _, err = self.archive(self.job["pipeline"] + f'format = "{self.job["format"]}"')
        assert status == 0, err
        self.is_fresh = True
        for name, content in self.masters.items():
            output = self.output(name)
            expected = self.corrections.get(content, open_mask(f"in/{name}.mask.png").values)
            assert np.array_equal(open_mask(f"out/{output}.mask.png"), expected)
            if content in self.owed:
                assert "approved" in state(output) and np.array_equal(pixels(output), self.owed[content])

    def check(self):
        """Check that whatever is noted as approved, under any name, is a picture that was seen and approved."""
        seen = [picture for pictures in self.seen.values() for picture in pictures]
        for path in Path("out").glob("*.record.json"):
            if "approved" in state(output := path.name.removesuffix(".record.json")):
                assert any(np.array_equal(pixels(output), picture) for picture in seen)


@pytest.mark.parametrize("seed", range(3))
def test_the_two_rules_hold_after_any_steps(archive, seed):
    person = Archivist(archive, seed)
    steps = [person.run, person.edit, person.rename, person.change_job, person.change_mask, person.replace]
    for step in [*person.random.choices(steps, [2, 7, 3, 3, 1, 1], k=20), person.run]:
        step()
        person.check()
    assert person.seen
