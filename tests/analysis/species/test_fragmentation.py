import numpy as np
import pytest

from tofstream.analysis.method.expressions import parse_expression
from tofstream.analysis.profiles import DEFAULT_FRAGMENTATION_TABLE
from tofstream.analysis.vocabulary.errors import UserError
from tofstream.station.station import make_station

DEFAULT = DEFAULT_FRAGMENTATION_TABLE.read_text()


def table_from(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    return make_station({"aerosol": {"fragmentation_table": "table.csv"}}, "acsm", folder=tmp_path).method.fragmentation


def test_expressions_reduce_to_weights():
    assert parse_expression("-0.5*(S[30] - 2*Org[29])/2 + s[30]*1e0") == {("s", 30): 0.75, ("org", 29): 0.5}
    assert parse_expression("0") == {}


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "S[30]*S[31]",
        "S[30] + 1",
        "S[30]/0",
        "S[x]",
        "(S[30]",
        "S[30] S[31]",
        "",
        "2**S[3]",
        "(" * 5000,
        "1e999*S[3]",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match=r"\w"):
        parse_expression(text)


def test_the_default_table_shares_out_all_of_each_mass(tmp_path):
    matrices = table_from(tmp_path, DEFAULT).matrices(120, 120, lambda ion: None)
    total = sum(matrix for name, matrix in matrices.items() if name not in ("o16", "rh"))
    closed = np.setdiff1d(np.arange(12, 121), [19, 21, 22, 23, 28, 33, 34, 47, 65]) - 1
    np.testing.assert_allclose(total[closed], np.eye(120)[closed], atol=1e-12)
    # CO2+ brings CO+ and water with it, as Aiken has it.
    assert matrices["org"][:, 43].sum() == pytest.approx(2 + 0.225 * (1 + 0.25 + 0.04 + 0.003191), rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("air,28,S[28]", "air,28,S[28] - org[28]", r"circle: .*air\[28\].*org\[44\]|circle: .*org\[44\].*air\[28\]"),
        ("air,28,S[28]", "air,28,nitrogen[28]", r"line \d+: there is no species 'nitrogen'"),
        ("air,28,S[28]", "air,29,S[28]", "has a row already"),
        ("air,28,S[28]", "air,28,S[28] +", r"line \d+: .*ends too early"),
        ("\nChl,", "\nCl,", "no species 'chl'"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, old, new, cause):
    with pytest.raises(UserError, match=cause):
        table_from(tmp_path, DEFAULT.replace(old, new))
