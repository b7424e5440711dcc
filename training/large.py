"""Train the large model's decoder on a folder of clean pictures, and write it with the graph of its encoder.

The same command continues from where it was stopped.
"""

from pathlib import Path

from tqdm import trange

from scanmend.stages.detect import large_model, small_network
from training import bank, encoder, material
from training.decoder_loop import DecoderTraining
from training.export import export_decoder

SCENES, STEPS = 10_000, 9_000


def main() -> None:
    parser = material.parser_for("training.large", __doc__)
    parser.add_argument("-o", "--output", type=Path, required=True, help="the folder for the two ONNX files")
    parser.add_argument("--work", type=Path, required=True, help="a folder for the scenes, at 1.1 MB each")
    parser.add_argument("--scenes", type=int, default=SCENES)
    parser.add_argument("--steps", type=int, default=STEPS)
    args = parser.parse_args()

    simulator, unmined = material.prepare(args)
    for folder in (args.output, args.work):
        folder.mkdir(parents=True, exist_ok=True)
    graph = encoder.graph(large_model.encoder_weights())
    (args.output / large_model.ENCODER.name).write_bytes(graph.SerializeToString())
    small = small_network.shipped()
    numbers = trange(args.scenes, desc="scenes", disable=None)
    scenes = [bank.store(args.work, simulator, unmined, small, args.seed, number) for number in numbers]

    training = DecoderTraining(scenes, args.seed)
    checkpoint = args.work / "decoder.pt"
    if checkpoint.exists():
        training.load(checkpoint)
    material.follow(training.run(args.steps, checkpoint), training.step, args.steps)
    export_decoder(training.network, args.output / large_model.DECODER.name)


if __name__ == "__main__":
    main()
