"""Background faults, drawn anew every few seconds.

They are a function of the seed and the time of day alone, so that copies of the service on many
hosts agree on them without communicating.
"""

from collections.abc import Sequence

from pulm.seeds import stream
from pulm_netem.plans.faults import Fault, Kind, Link

PERIOD = 10
# The share of all links that have each fault at strength 1, and the range of its amount.
MILD: dict[Kind, tuple[float, float, float]] = {
    "cut": (0.07, 0, 0),
    "loss": (0.15, 0.01, 0.05),
    "delay": (0.15, 0.002, 0.01),
}
STRONGEST = 10


def background_faults(seed: int, strength: float, links: Sequence[Link], now: float) -> list[Fault]:
    """Draw the faults for the time `now`. `strength` multiplies their number and amounts."""
    draw = stream(seed, "weather", int(now // PERIOD))
    faults = []
    for kind, (share, low, high) in MILD.items() if strength and links else ():
        # Rounded at random, so that a small cluster gets its share too.
        count = min(len(links), int(share * strength * len(links) + draw.random()))
        for index in sorted(draw.choice(len(links), count, replace=False)):
            sender, receiver = link = links[index]
            amount = round(draw.uniform(low, high) * strength, 4)
            faults.append(Fault(kind, f"{sender}→{receiver}", (link,), amount=amount))
    return faults
