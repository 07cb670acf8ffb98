import pytest

from neuropil.annotations.points import read_columns, read_points
from neuropil.annotations.skeletons.formats import parse_swc
from neuropil.errors import UserError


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


@pytest.mark.parametrize(
    "line", ["1,2", "7,1,2,3", "1,2,nan", "1,2,1e99", "a,b,c", "#N/A,2,3", "#DIV/0!,2,3"]
)
def test_a_line_that_is_no_point_is_named(line, tmp_path):
    (tmp_path / "a.csv").write_text(f"1,2,3\n{line}\n")
    with pytest.raises(UserError, match="Line 2"):
        read_points(tmp_path / "a.csv")


def test_a_title_above_bare_numbers_is_passed_over(tmp_path):
    (tmp_path / "a.csv").write_text("Seeds of 3 May;;\r\n1;2;3\r\n", "utf-8-sig")
    assert read_points(tmp_path / "a.csv").tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ('"1,200","1,300.5","1,000,000"', [1200, 1300.5, 1e6]),
        ("1.200;1.300,5;1.000.000", [1200, 1300.5, 1e6]),
        ("1\u00a0200;1 300,5;1'000'000", [1200, 1300.5, 1e6]),
        ("1,200;0,125;7", [1.2, 0.125, 7]),
        ("1.200;3.5;7", [1.2, 3.5, 7]),
        ("1.200,3.125,7", [1.2, 3.125, 7]),
    ],
)
def test_thousands_are_told_from_decimals(text, numbers, tmp_path):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    assert read_columns(tmp_path / "a.csv", "zyx", "point").tolist() == [numbers]


@pytest.mark.parametrize("text", ['3,"1,200",4', "3;1.200;4", "3;1,200;4", "3\t1,200\t4"])
def test_a_number_that_could_be_either_is_named(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(UserError, match=r"line 1 .* may be 1200 or 1\.2\."):
        read_points(tmp_path / "a.csv")


def test_skeletons_have_the_same_numbers():
    assert parse_swc("1.000;1;1.200;2,5;3;1;-1").nodes.tolist() == [[3, 2.5, 1200]]
    with pytest.raises(ValueError, match="may be 1200"):
        parse_swc("1;1;1.200;2;3;1;-1")
