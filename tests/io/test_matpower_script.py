"""The part of MATLAB that case files use: what it computes, and that the rest is refused."""

import random

import numpy as np
import pytest
from pypower import idx_brch, idx_bus, idx_gen

from gridlens import InputError
from gridlens._io.formats.matpower import columns
from gridlens._io.formats.matpower.script import Script
from gridlens._io.networks import read_network
from tests.peers import matpower


def run(statements):
    return Script(f"function mpc = sample\nm = [1 2 3; 4 5 6];\n{statements}").run()


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("1 + 2 * 3 - 8 / 4 / 2", [[6]]),
        ("-2^2", [[-4]]),
        ("2^3^2", [[64]]),
        ("2^-1 * 4", [[2]]),
        ("1d3 + .5 + 2.e1", [[1020.5]]),
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2, 3]", [[-1, 3]]),
        ("[pi/pi -2 + 1 (3) +4]", [[1, -1, 3, 4]]),
        ("[m(1, 3 -1) m(2, end)]", [[2, 6]]),
        ("[50/2 -12/sqrt(4); 1 2]", [[25, -6], [1, 2]]),
        ("[1, 2,\n 3, 4;\n\n]", [[1, 2], [3, 4]]),
        ("[1 ... on\n 2 % ] ; 'x\n 3 4]", [[1, 2], [3, 4]]),
        ("[1 2; % 5 6];\n 3 4]", [[1, 2], [3, 4]]),
        ("[1 2\n%{\n5 6\n%{\n%}\n7 8\n%}\n3 4]", [[1, 2], [3, 4]]),
        ("[1\u00a02]", [[1, 2]]),
        ("[-Inf inf NaN]", [[-np.inf, np.inf, np.nan]]),
        ("[m; [] 7:9]", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("[m(:, 1)' m(:, 2)']", [[1, 4, 2, 5]]),
        ("6./m(1, :).^2 .* [1 4 9]", [[6, 6, 6]]),
        ("m(end, 1 + 1:end)", [[5, 6]]),
        ("m(m(:, 1) > 1 & ~isinf(m(:, 2)), [3 1])", [[6, 4]]),
        ("find(m == 2 | m == 4)", [[2], [3]]),
        ("(m(1, :) >= 2) + true", [[1, 2, 2]]),
        ("1 | 0 & 0", [[1]]),
    ],
)
def test_expressions(expression, value):
    found = run(f"mpc.x = {expression};")["x"]
    np.testing.assert_array_equal(found.astype(float), np.array(value, float), strict=True)


@pytest.mark.parametrize(
    ("statements", "value"),
    [
        ("mpc.x = m; m(1, 1) = 9;", [[1, 2, 3], [4, 5, 6]]),
        ("m(:, [1 3]) = m(:, [3 1]); mpc.x = m;", [[3, 2, 1], [6, 5, 4]]),
        ("m(:, 2) = [7 8]; m(1, :) = 0; mpc.x = m;", [[0, 0, 0], [4, 8, 6]]),
        ("k = m(1, :) > 1; k(1, 1) = 0.5; mpc.x = k;", [[0.5, 1, 1]]),
        ("k = find(m(:, 1) > 9); m(k, 1) = m(k, 2); mpc.x = m(:, 1);", [[1], [4]]),
        ("[~, A, B] = idx_gen; mpc.x = [A B];", [[2, 3]]),
        ("mpc.n = {'50% ]'; 'it''s }'}; s = '%'; mpc.x = 1;", [[1]]),
        ("if 0, mpc.x = 1; elseif 1, mpc.x = 2; else mpc.x = 3; end", [[2]]),
        ("mpc.x = 1; if [1 0], mpc.x = 2; end\nif [], mpc.x = 3; end", [[1]]),
        ("if 0\n for k = 1:2\n f(m(end), @g)\n end\n mpc.x = 1;\nelse\n mpc.x = 2;\nend", [[2]]),
        ("mpc.x = 1; if 0\n if 1\n else if 1\n end\n end\n mpc.x = 2;\nend", [[1]]),
        ("mpc.x = 1; if 1, return; end; mpc.x = 2;", [[1]]),
        ("mpc.x = 1;\nend\n% done", [[1]]),
    ],
)
def test_statements(statements, value):
    assert run(statements)["x"].tolist() == value


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mpc = scale_load(2, mpc);", "'scale_load' is not a variable or a supported function"),
        ("disp('hello')", "not understood"),
        ("for k = 1:3, m(1, k) = 0; end", "not understood"),
        ("[a, b] = size(m);", "not understood"),
        ("function x = other", "not understood"),
        ("end; m = 1;", "not understood"),
        ("m = 1 2;", "'2' is not understood"),
        ("m += 1;", "not understood"),
        ("m = 2i;", "'2i' is not understood"),
        ("m = [1 \u22122];", "not understood"),
        ("m = m * m';", r"'\*' on matrices"),
        ("m = 1 / m;", "'/' on matrices"),
        ("m = m + [1 2];", "sizes of two matrices"),
        ("m = sqrt(-1);", "not a real number"),
        ("m = 'a' + 1;", "a number or a matrix is needed"),
        ("m = 1:2:5;", "first:last"),
        ("m = m(2);", "a row and a column"),
        ("m(3, 1) = 0;", "from 1 to 2"),
        ("m(0, 1) = 0;", "from 1 to 2"),
        ("m(1, 1.5) = 0;", "from 1 to 3"),
        ("m(1, :) = [];", "0 by 0 values cannot fill 1 by 3"),
        ("m(:, :) = [1 2 3];", "1 by 3 values cannot fill 2 by 3"),
        ("m.x = 1;", "'m' has no fields"),
        ("m = [1 2; 3];", "this row has 1 columns, the first has 2"),
        ("m = [m [1]];", "differ in height"),
        ("m = [1 2", "ends in the middle"),
        ("if 0, m = 1;", "has no 'end'"),
        ("if NaN, end", "not a number"),
        ("m = 1:1e12;", "far more numbers"),
        ("m = 1:Inf;", "far more numbers"),
        ("k = 1:1e5; m = k + k';", "far more numbers"),
        pytest.param("m = [m m];" * 60, "far more numbers", id="doubling"),
        pytest.param("m = " + "(" * 10_000, "nested too deeply", id="nesting"),
    ],
)
def test_refused_with_its_line(statement, message):
    with pytest.raises(InputError, match=f"^line 3: .*{message}") as caught:
        run(f"{statement}\n")
    assert statement[:10] in str(caught.value)


def test_line_numbers_count_comments_and_matrices():
    with pytest.raises(InputError, match=r"^line 9: this row has 1 columns.* in: 5;"):
        run("%{\nnote\n%}\nm = [\n 1 2;\n 3 4;\n 5;\n 6 7;\n];")


def test_unclosed_block_comment_is_refused():
    with pytest.raises(InputError, match="never closed"):
        run("%{\nm = 1;")


@pytest.mark.parametrize(
    ("ours", "theirs"), [(columns.BUS, idx_bus), (columns.BRANCH, idx_brch), (columns.GEN, idx_gen)]
)
def test_column_numbers_match_pypower(ours, theirs):
    assert ours == {name: getattr(theirs, name) + 1 for name in ours}


@pytest.mark.parametrize("function", columns.INDEX_FUNCTIONS)
def test_index_functions_return_names_in_matpowers_order(function):
    header = Script((matpower.ROOT / "lib" / f"{function}.m").read_text())
    assert header.outputs == list(columns.INDEX_FUNCTIONS[function])


def test_a_branch_that_is_switched_on_is_applied():
    text = matpower.path("case8387pegase").read_text("latin-1")
    free, fixed = (Script(text.replace("fixed = 0;", f"fixed = {k};")).run()["gen"] for k in (0, 1))
    unbounded = np.isinf(free[:, [3, 4, 8, 9]]).all(axis=1)
    assert unbounded.any()
    free[np.ix_(unbounded, [3, 4, 8, 9])] = free[np.ix_(unbounded, [2, 2, 1, 1])]
    np.testing.assert_array_equal(fixed, free)


def test_damaged_files_are_read_or_refused(tmp_path):
    text, path = matpower.path("case10ba").read_text(), tmp_path / "damaged.m"
    rng, refused = random.Random(0), 0
    pieces = [*"[](){};,:'\"%.=-^\n", "", "...", "end", "if ", "Inf", "[]", "mpc"]
    for _ in range(300):
        at = rng.randrange(len(text))
        path.write_text(text[:at] + rng.choice(pieces) + text[at + rng.randrange(4) :])
        try:
            read_network(path)
        except InputError:
            refused += 1
    assert 50 < refused < 300
