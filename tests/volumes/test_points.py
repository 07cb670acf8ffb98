import pytest

from neuropil.errors import UserError
from neuropil.volumes.points import read_points


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "1,2,3\n4,5,6",
        "# z, y, x\n1  2 3\n\n4 5 6\n",
        "Seeds;;\r\nX;Y;Z;name\r\n3,0;2;1;a\r\n6;5;4;b\r\n;;;\r\n",
        '"id"\t"z"\t"y"\t"x"\n9\t1.2\t2\t3\n8\t4\t5\t6\n',
    ],
)
def test_points_are_read_however_they_were_saved(text, encoding, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_points(tmp_path / "a.csv").tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("line", ["1,2", "7,1,2,3", "1,2,nan", "1,2,1e99", "a,b,c"])
def test_a_line_that_is_no_point_is_named(line, tmp_path):
    (tmp_path / "a.csv").write_text(f"1,2,3\n{line}\n")
    with pytest.raises(UserError, match="Line 2"):
        read_points(tmp_path / "a.csv")


def test_a_title_above_bare_numbers_is_passed_over(tmp_path):
    (tmp_path / "a.csv").write_text("Seeds of 3 May;;\r\n1;2;3\r\n", "utf-8-sig")
    assert read_points(tmp_path / "a.csv").tolist() == [[1, 2, 3]]
