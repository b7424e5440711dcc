"""Bertalmío, Vese, Sapiro and Osher's claim."""

from papers.scoring import alone, versus
from scanmend import stages


def claims(found):
    halves = {"transport": alone(stages.IsophoteTransport(start="membrane")), "synthesis": alone(stages.EfrosLeung())}
    yield "Bertalmío: both layers beat either half", versus({"both": "bertalmio"} | halves, found["blocks"])
