"""A simulated questionnaire, so that the tutorial has rating scales whose true classes are known."""

from __future__ import annotations

import numpy as np
import pandas as pd

_ROWS = 1000
_GROUPS, _SHARES = ("drivers", "riders", "cyclists"), (0.45, 0.35, 0.2)
_STEPS = ("Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree")
_CUTS = (-1.5, -0.5, 0.5, 1.5)
# Each topic's three statements, of which the last is worded in reverse, and each group's mean opinion.
_TOPICS = {
    ("car_freedom", "car_pleasure", "car_burden"): (1.1, -0.8, -0.9),
    ("bus_reliable", "bus_restful", "bus_crowded"): (-0.8, 1.1, -0.7),
    ("bike_healthy", "bike_quick", "bike_dangerous"): (-0.6, -0.5, 1.4),
}
_OWN_OPINION, _NOISE, _UNSURE = 0.65, 0.6, 0.02
_TICKETS = ("none", "single", "season")
_TICKET_SHARES = ((0.8, 0.15, 0.05), (0.05, 0.25, 0.7), (0.4, 0.5, 0.1))
_AGES, _MINUTES, _FOR_A_TOLL = (48, 42, 36), (30, 45, 22), (0.2, 0.55, 0.8)


def load_commuters() -> pd.DataFrame:
    """A simulated questionnaire on the journey to work, with 1,000 rows. No real person gave these answers.

    Nine statements on cars, buses and bicycles are rated in five steps, or answered "Don't know". The three
    on one topic go together even within a group. `ticket` is nominal, `minutes` is the length of the journey,
    and `for_toll` says who would welcome a road toll. `true_group` is the group from which a row was drawn.
    """
    random = np.random.RandomState(0)  # unlike a Generator's, its stream is the same in every NumPy
    group = random.choice(len(_GROUPS), _ROWS, p=_SHARES)
    table = pd.DataFrame({"id": np.arange(1, _ROWS + 1)})
    for statements, means in _TOPICS.items():
        opinion = random.normal(np.take(means, group), _OWN_OPINION)
        for name, sign in zip(statements, (1, 1, -1), strict=True):
            answers = np.take(_STEPS, np.digitize(random.normal(sign * opinion, _NOISE), _CUTS))
            table[name] = np.where(random.rand(_ROWS) < _UNSURE, "Don't know", answers)
    return table.assign(
        ticket=[random.choice(_TICKETS, p=_TICKET_SHARES[one]).item() for one in group],
        minutes=random.normal(np.take(_MINUTES, group), 6).round(1),
        age=random.normal(np.take(_AGES, group), 9).clip(18, 70).round().astype(int),
        for_toll=np.where(random.rand(_ROWS) < np.take(_FOR_A_TOLL, group), "yes", "no"),
        true_group=np.take(_GROUPS, group),
    )
