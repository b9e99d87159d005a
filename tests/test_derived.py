"""Derived outputs, and outputs with gaps, in every method."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kbsi
from tests.support.helpers import BUDGETS, THREE, base, cli, pick, read

pytestmark = pytest.mark.usefixtures("short_chains")
every_method = pytest.mark.parametrize("method", BUDGETS)


def analyze(model, method, **keys):
    return kbsi.analyze(model, THREE, method, BUDGETS[method], kernels=["quadratic"], **keys)


@pytest.mark.long
@every_method
def test_derived_outputs_use_outputs_series_inputs_and_one_another(method):
    def model(x):
        return {"delay": np.exp(4 * base(x) - 13), "v": np.c_[x[:, 0], 1 + x[:, 2]]}

    derived = {"log_delay": "log(delay)", "peak": "max(v)", "rest": "log_delay - 4 * x1", "early": "v[1]"}
    result = analyze(model, method, derived=derived)
    for name, truth in {
        "log_delay": [0.2, 0.8, 0],
        "peak": [0, 0, 1],
        "rest": [0, 1, 0],
        "early": [1, 0, 0],
    }.items():
        assert pick(result, output=name) == pytest.approx(truth, abs=0.005)


@pytest.mark.parametrize("method", ["direct", "gp"])
def test_an_undefined_value_is_named_and_never_filled(method):
    with pytest.raises(kbsi.StudyError, match=r"the derived output z = log\(y - 1\) has no finite value"):
        analyze(base, method, derived={"z": "log(y - 1)"})


@every_method
@pytest.mark.parametrize("share", [0.5, 0.05, 0])
def test_a_gap_costs_only_its_own_output(method, share):
    def model(x):
        return {"a": base(x), "b": np.where(x[:, 1] < share, x[:, 0], np.nan), "c": x[:, 2]}

    result = analyze(model, method, on_failure="drop")
    # On the runs that have b, the indices of a would be 0.5, 0.5 and 0 at best.
    assert pick(result, output="a") == pytest.approx([0.2, 0.8, 0], abs=0.005)
    assert pick(result, output="c") == pytest.approx([0, 0, 1], abs=0.005)
    assert pick(result, output="b") == pytest.approx(
        [1, 0, 0] if share == 0.5 else [np.nan] * 3, abs=0.01, nan_ok=True
    )
    assert ("gave a value for b, which is too few" in " ".join(result.warnings)) == (share < 0.5)
    assert "matters most" in repr(result)


@pytest.mark.slow
def test_a_table_takes_derived_outputs(tmp_path):
    x = stats.qmc.Halton(3, rng=0).random(60)
    pd.DataFrame(x, columns=list("abc")).assign(**{"T (K)": np.exp(base(x))}).to_csv(
        tmp_path / "t.csv", index=False
    )
    arguments = ["analyze", "t.csv", "--outputs", "T (K)", "--derived"]
    assert "backticks" in cli(tmp_path, *arguments, "z=log(T (K))", status=2)
    cli(tmp_path, *arguments, "z=log(`T (K)`)")
    assert pick(read(tmp_path / "results/t"), output="z") == pytest.approx([0.2, 0.8, 0], abs=0.01)
