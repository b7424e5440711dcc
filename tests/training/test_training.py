"""A few steps of training, on pictures that the test makes and with no pretrained weights."""

import json
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from film import WAVE, colour_film, film
from PIL import Image

import scanmend
from scanmend.stages.detect import large_model, small_network

torch = pytest.importorskip("torch", reason="needs the train extra")
torch.set_num_threads(1)  # more would spin on a busy machine

from training import bank, damage, loop, wear  # noqa: E402
from training.decoder_loop import DecoderTraining  # noqa: E402
from training.mining import HardNegatives  # noqa: E402
from training.pictures import Crop, Pictures, picture_paths  # noqa: E402
from training.scenes import scene  # noqa: E402
from training.shapes import read_outlines  # noqa: E402
from training.simulator import Simulator  # noqa: E402


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    for number in range(24):
        picture = (WAVE[:200, :300] / 255, film(seed=number), colour_film())[number % 3]
        Image.fromarray((picture.clip(0, 1) * 255).astype(np.uint8)[:150, :150]).save(folder / f"{number}.png")
    return folder


@pytest.fixture(scope="module")
def simulator(folder):
    return Simulator(Pictures(picture_paths(folder, validation=False)), [], [])


@pytest.mark.parametrize("kind", damage.KINDS)
def test_the_labels_are_where_the_damage_is(simulator, kind):
    rng, grey = np.random.default_rng(0), np.full((128, 128, 3), 0.55, np.float32)
    scans, labels, weights, _ = map(
        np.array, zip(*(simulator.scanned(rng, grey, True, kind) for _ in range(8)), strict=True)
    )
    change = abs(scans - 0.55).mean(axis=3)
    assert change[labels > 0].mean() > 3 * change[(labels == 0) & (weights > 0)].mean()


@pytest.mark.parametrize("kind", wear.KINDS)
def test_the_labels_of_a_worn_print_are_where_its_damage_is(tmp_path, kind):
    Image.new("L", (200, 200), 110).save(tmp_path / "grey.png")
    plain = Simulator(Pictures([tmp_path / "grey.png"]), [], [])
    scenes = [scene(np.random.default_rng(seed), plain, 128, kind) for seed in range(12)]
    change = np.array([abs(each.scan - np.median(each.scan, axis=(0, 1))).mean(axis=2) for each in scenes])
    marked = np.array([each.damage > 0 for each in scenes])
    assert np.median(change[marked]) > 3 * np.median(change[~marked])


def test_real_outlines_are_used_when_given(tmp_path):
    (tmp_path / "outlines.json").write_text(json.dumps({"bars": [[[0, 0], [400, 0], [400, 9], [0, 9]]]}))
    grey, outlines = np.full((128, 128, 3), 0.5, np.float32), read_outlines(tmp_path / "outlines.json")
    covered = [
        np.median([np.mean(damage.damaged(np.random.default_rng(n), grey, each, "dust") != grey) for n in range(12)])
        for each in ([], outlines)
    ]
    assert covered[1] > 2 * covered[0]


def test_a_false_mark_is_remembered_at_its_place_in_the_picture(simulator):
    example = simulator.example(np.random.default_rng(0), 64, Crop(0, 70, 80, 2))
    example = example._replace(turns=1, damage=0 * example.damage, weight=1 + 0 * example.weight)
    logits, negatives = np.zeros((64, 64), np.float32), HardNegatives(set())
    logits[12, 42] = 5
    negatives.note([example], [0], np.rot90(logits)[None])
    assert negatives.places == [(Crop(0, 60, 85, 2), 0)]


def test_the_loss_falls_and_training_resumes(simulator, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "BATCHES", ((48, 12),))
    training, rng = loop.Training(simulator, set(), 0), np.random.default_rng(5)
    unseen = [simulator.example(rng, 48) for _ in range(96)]
    before = training.loss(unseen)[0].item()
    assert len(list(training.run(80, 40, tmp_path / "state.pt"))) == 80
    resumed = loop.Training(simulator, set(), 1)
    resumed.load(tmp_path / "state.pt")
    resumed.network.train().encoder.eval()
    assert resumed.step == 80 and resumed.loss(unseen)[0].item() < 0.85 * before


@pytest.fixture
def run(folder):
    def run(module, *words):
        line = [sys.executable, "-m", module, folder, *map(str, words)]
        return subprocess.check_output(line, cwd=Path(__file__).parents[2], text=True)

    return run


def test_the_command_writes_a_model_that_detection_takes(run, tmp_path):
    assert "step 2 " in run(
        "training", "-o", model := tmp_path / "own.onnx", "--steps", 2, "--from-nothing", "--threads", 1
    )
    assert "crazing: recall" in run("training.validate", "--model", model, "--count", 1, "--sensitivity", 0.5)
    dusty = film() * (np.random.default_rng(0).random((300, 400, 1)) > 0.0005)
    assert scanmend.detect(dusty).any() and not scanmend.detect(dusty, scanmend.stages.VisibleDust(model=model)).any()


def test_the_decoder_learns_and_a_resumed_training_ends_the_same(with_encoder, simulator, tmp_path, monkeypatch):
    monkeypatch.setattr(bank, "SIDES", (64, 96))
    monkeypatch.setattr("training.decoder_loop.TOKENS_ACROSS", 4)
    monkeypatch.setattr("training.decoder_loop.SAVE_STEPS", 20)
    scenes = [bank.store(tmp_path, simulator, set(), small_network.shipped(), 0, number) for number in range(16)]
    whole, stopped, resumed = (DecoderTraining(scenes, seed=0) for _ in range(3))
    losses = list(whole.run(30, tmp_path / "whole.pt"))
    list(islice(stopped.run(30, tmp_path / "stopped.pt"), 23))
    resumed.load(tmp_path / "stopped.pt")
    assert list(resumed.run(30, tmp_path / "stopped.pt")) == losses[20:]
    assert np.mean(losses[-5:]) < 0.7 * np.mean(losses[:5])


def test_the_command_writes_the_shipped_encoder_and_a_decoder_that_runs(with_encoder, run, tmp_path, monkeypatch):
    run("training.large", "-o", tmp_path, "--work", tmp_path / "work", "--scenes", 2, "--steps", 1, "--threads", 1)
    assert (tmp_path / "encoder.onnx").read_bytes() == large_model.ENCODER.read_bytes()
    monkeypatch.setattr(large_model, "DECODER", tmp_path / "decoder.onnx")
    planes = large_model.examine(film()[:50, :70].astype(np.float32))
    assert planes.shape == (4, 50, 70) and np.isfinite(planes).all()
