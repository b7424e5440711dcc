"""Train the small network on a folder of clean pictures, and write its weights.

The same command continues from the checkpoint if it was stopped.
"""

from pathlib import Path

from safetensors.torch import load_file

from training import material
from training.export import export, save_state
from training.loop import Training

STEPS, FROZEN = 29_000, 4_000


def main() -> None:
    parser = material.parser_for("training", __doc__)
    parser.add_argument("-o", "--output", type=Path, required=True, help="the ONNX file to write")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--frozen", type=int, default=FROZEN, help="steps before the encoder is trained too")
    parser.add_argument("--start", type=Path, help="the .safetensors file of an earlier training, to train it further")
    parser.add_argument("--rate", type=float, default=1, help="a factor on the learning rate; try 0.25 with --start")
    parser.add_argument("--from-nothing", action="store_true", help="do not download the pretrained encoder")
    parser.add_argument("--checkpoint", type=Path, help="by default the output's name, ending in .pt")
    args = parser.parse_args()

    simulator, unmined = material.prepare(args)
    training = Training(simulator, unmined, args.seed, args.rate)
    checkpoint = args.checkpoint or args.output.with_suffix(".pt")
    if checkpoint.exists():
        training.load(checkpoint)
    elif args.start:
        training.network.load_state_dict(load_file(args.start))
    elif not args.from_nothing:
        training.network.encoder.load_pretrained()
    material.follow(training.run(args.steps, args.frozen, checkpoint), training.step, args.steps)
    save_state(training.network, checkpoint.with_suffix(".safetensors"))
    export(training.network, simulator, args.output)


if __name__ == "__main__":
    main()
