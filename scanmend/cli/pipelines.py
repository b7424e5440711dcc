"""List the named pipelines and their stages."""

import argparse


def declare(parser: argparse.ArgumentParser) -> None:
    """Declare nothing, because this command takes no arguments."""


def run(args: argparse.Namespace) -> int:
    from scanmend.graphs.declare.named import NAMED

    for name, (purpose, pipeline) in NAMED.items():
        print(f"{name}: {purpose}")
        for stage in pipeline.stages:
            print(f"    {type(stage).__name__:<22}{', '.join(stage.needs)} -> {', '.join(stage.gives)}")
    return 0
