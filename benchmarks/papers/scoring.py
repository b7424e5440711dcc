"""Scoring pipelines on cases."""

import dataclasses
import time

import measures
import numpy as np

import scanmend


def alone(stage):
    return scanmend.Pipeline(dataclasses.replace(stage, layer="image"))


def scores(pipeline, chosen):
    """Return arrays of each case's hole PSNR, LPIPS and CPU seconds."""
    scanmend.restore(chosen[0].truth[:32, :32], np.eye(32), pipeline)  # compiles
    rows = []
    for case in chosen:
        damaged = case.damaged
        start = time.process_time()
        result = scanmend.restore(damaged, case.mask, pipeline)
        seconds = time.process_time() - start
        rows.append((measures.hole_psnr(case.truth, result, case.mask), measures.lpips(case.truth, result), seconds))
    return dict(zip(("psnr", "lpips", "seconds"), np.transpose(rows), strict=True))


def versus(pipelines, chosen):
    figures = {name: scores(pipeline, chosen) for name, pipeline in pipelines.items()}
    return "; ".join(f"{name} {f['psnr'].mean():.2f} dB, LPIPS {f['lpips'].mean():.4f}" for name, f in figures.items())


def gain(decibels):
    """Return the mean of each case's gain, and its standard error."""
    return f"{np.mean(decibels):+.2f} ± {np.std(decibels) / max(len(decibels) - 1, 1) ** 0.5:.2f} dB"
