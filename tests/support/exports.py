"""Small exports in the layouts of survey tools."""

import json

import pandas as pd

METADATA = ["StartDate", "Status", "Finished", "ResponseId"]
LIKERT = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]


def as_csv(rows):
    return pd.DataFrame(rows, dtype=object).to_csv(header=False, index=False)


def qualtrics(n_rows=60, import_ids=True):
    questions = ["q1", "q2", "q3"]
    names = METADATA + questions
    texts = ["Start Date", "Response Type", "Finished", "Response ID"]
    texts += [f"Think of <b>last week</b>.\nRate {name}" for name in questions]
    ids = [json.dumps({"ImportId": name}) for name in names]
    body = [
        [f"2026-01-01 00:{row:02}:00", "IP Address", row % 7 > 0, f"R_{row}", 1 + row % 3, row % 2, row % 4]
        for row in range(n_rows)
    ]
    return as_csv([names, texts, *[ids] * import_ids, *body])


def survey_monkey(n_boxes):
    ways = [f"way {box}" for box in range(n_boxes)]
    names = ["Respondent ID", "Collector ID", "Happy?", "Travel", *[""] * (n_boxes - 1)]
    body = [
        [
            1000 + row,
            7,
            ("No", "Yes")[row % 2],
            *(way * ((row + box + 1) % 2) for box, way in enumerate(ways)),
        ]
        for row in range(30)
    ]
    return as_csv([names, ["", "", "Response", *ways], *body])
