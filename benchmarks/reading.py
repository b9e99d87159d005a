"""The time to read a CSV file of a million rows, as a ratio to that of pandas.read_csv."""

import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

from kbsi.tables.dataset import dataset_from
from kbsi.tables.reading import read_table
from kbsi.tables.table import Choices

ROWS = 1_000_000


def seconds(function):
    return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=5))


def ratios(path, **options):
    pandas = seconds(lambda: pd.read_csv(path, **options))
    table = seconds(lambda: read_table(path, wanted=["y"]))
    runs = seconds(lambda: dataset_from(read_table(path, wanted=["y"]), None, Choices(outputs=["y"])))
    return {"pandas (s)": pandas, "to a table": table / pandas, "to runs": runs / pandas}


def main():
    numbers = pd.DataFrame(np.random.default_rng(0).random((ROWS, 6)), columns=list("abcdey"))
    labelled = numbers.round(6).assign(run=range(ROWS), soil=np.where(numbers.a > 0.5, "clay", "sand"))
    files = {
        "6 digits": (numbers.round(6), {}),
        "17 digits": (numbers, {}),
        "decimal commas": (numbers.round(6), {"sep": ";", "decimal": ","}),
        "ids and labels": (labelled, {}),
    }
    measured = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, (frame, options) in files.items():
            frame.to_csv(path := Path(folder, "runs.csv"), index=False, **options)
            measured[name] = ratios(path, **options)
    print(pd.DataFrame(measured).T.round(2).to_string())


if __name__ == "__main__":
    main()
