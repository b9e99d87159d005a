import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from SALib.util import read_param_file, scale_samples

from kbsi import InputError
from kbsi.inputs.families import marginal_from
from kbsi.tables import salib


def test_laws_are_those_of_salib():
    laws = {
        "unif": [1, 3],
        "logunif": [1, 30],
        "norm": [2, 3],
        "lognorm": [0.5, 0.3],
        "triang": [1, 5, 0.25],
        "truncnorm": [0, 4, 1, 2],
        "weibull": [2, 3, 1],
    }
    problem = {"num_vars": 7, "names": list(laws), "dists": list(laws), "bounds": list(laws.values())}
    unit = np.array([0.1, 0.5, 0.8])
    ours = np.column_stack([marginal_from(law).ppf(unit) for law in salib.from_problem(problem)[0].values()])
    assert ours == pytest.approx(scale_samples(np.tile(unit[:, None], 7), problem))


@given(
    st.lists(st.tuples(st.floats(-1e6, 1e6), st.sampled_from("AB")), min_size=2, max_size=5),
    st.sampled_from([" ", ",", "\t"]),
)
def test_a_parameter_file_reads_as_in_salib(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.mktemp("salib") / "problem.txt"
    lines = [
        (f"x{k}", f"{low:.4f}", f"{low + 1:.4f}", group)
        for k, (low, group) in enumerate([(0, "A"), (0, "B"), *rows])
    ]
    path.write_text("".join(delimiter.join(line) + "\n" for line in lines))
    assert salib.read_parameters(path) == salib.from_problem(read_param_file(str(path), delimiter))


def test_a_bad_line_is_named(tmp_path):
    (tmp_path / "p.txt").write_text("a 0 1\nb 0 one\nc 0 1\n")
    with pytest.raises(InputError, match="line 2"):
        salib.read_parameters(tmp_path / "p.txt")
