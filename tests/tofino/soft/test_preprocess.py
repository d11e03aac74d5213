import pytest

from distcache.core.errors import ConfigError
from distcache.tofino.soft.compiler.preprocess import preprocess
from distcache.tofino.soft.errors import CompileError


@pytest.fixture
def expand(tmp_path):
    def run(text, **defines):
        (tmp_path / "a.p4").write_text(text)
        return " ".join(preprocess(tmp_path / "a.p4", defines).text.split())

    return run


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('#define N 4\nN NN "N" 8wN', '4 NN "N" 8wN'),
        ("#define A A B\n#define B A\nA", "A A"),
        ("#define F(x, y) y x\nF((1, 2),\n 3) F", "3 (1, 2) F"),
        ("#define F() 1\n#define G (2)\nF() G", "1 (2)"),
        ("#define N 2\n#define P(n) b##n\n#define Q(n) P(n)\nP(N) Q(N)", "bN b2"),
        ("#define ONE(M) M(0)\n#define TWO(M) ONE(M) M(1)\n#define H(n) h ## n;\nTWO(H)", "h0; h1;"),
        ("#define S(x) #x\nS(a.b)", '"a.b"'),
        ("#define L 1 \\\n 2\nL /* x\n y */ 3 // z", "1 2 3"),
        ("#define A\n#undef A\n#ifdef A\nyes\n#else\nno\n#endif", "no"),
        (
            "#if 0\n#if 1\na\n#else\n#error never\n#endif\n#elif 2*3>5 && !defined X\nb\n#else\nc\n#endif",
            "b",
        ),
    ],
)
def test_expansion(expand, text, expected):
    assert expand(text) == expected


def test_defines_of_the_caller_override_defaults(expand):
    text = "#ifndef N\n#define N 1\n#endif\nN"
    assert [expand(text), expand(text, N=7), expand(text, N=0)] == ["1", "7", "0"]


def test_lines_keep_their_origin_through_includes(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/b.p4").write_text('\n#include "c.p4"\n')
    (tmp_path / "sub/c.p4").write_text("/* 1\n2 */\ninner")
    (tmp_path / "a.p4").write_text('#include "sub/b.p4"\n\nouter')
    origins = preprocess(tmp_path / "a.p4", {}).origins
    assert [(each.file, each.line) for each in origins] == [
        (f"{tmp_path}/sub/c.p4", 3),
        (f"{tmp_path}/a.p4", 3),
    ]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("\n#if 1", "no #endif"),
        ("\n#else", "without #if"),
        ("\n#if 1 +\n#endif", "cannot evaluate"),
        ("\n#error too small", "too small"),
        ('\n#include "absent.p4"', "cannot find"),
        ('\n#include "a.p4"', "nested too deeply"),
        ("#define F(x) x\nF(1, 2)", "takes 1 argument"),
        ("#define F(x) x\nF(1", "never closed"),
        ("\n#line 4", "does not support #line"),
    ],
)
def test_errors_name_the_line(expand, text, reason):
    with pytest.raises(CompileError, match=f"a.p4:2: .*{reason}"):
        expand(text)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.p4"):
        preprocess(tmp_path / "absent.p4", {})
