"""Printed commands, as a shell reads them."""

import os
from pathlib import PureWindowsPath

from simsize import command_lines
from simsize.command_lines import command, completed, once_recorded, quoted
from tests.support.shell import words_of

PORTABLE = [
    "power=a.reject >= 0.85",
    "it's",
    "a & b | c",
    "k != 3",
    "80%",
    "(n)",
    "",
    "a\\b",
    "*",
    "~",
    "é ü",
]
AWKWARD = ['say "hi" > x', "$HOME", "`id`", "ends\\", "wow!x", "%PATH%"]


def test_this_hosts_shell_reads_each_word_back(tmp_path):
    words = [*PORTABLE, *AWKWARD]
    if os.name != "nt":  # no line of cmd.exe can hold a newline
        words.append("two\nlines")
    assert words_of(command_lines.options(*words), tmp_path) == words
    assert not list(tmp_path.iterdir())


def test_cmd_gets_double_quotes_and_forward_slashes():
    assert [quoted(word) for word in PORTABLE] == [f'"{word}"' for word in PORTABLE]
    assert command("run", PureWindowsPath("my trial\\study.toml")) == 'simsize run "my trial/study.toml"'
    assert command_lines._for_cmd('a "b" > %c%\\') == '^"a \\^"b\\^" ^> ^%c^%\\\\^"'


def test_a_note_gets_its_study_and_design():
    note = "`simsize run --more 20`, `simsize choose`, `simsize discard STUDY --host h` or `simsize init`."
    done = completed(note, "my trial", {"n": 5, "k": 2})
    assert done == (
        '`simsize run "my trial" --more 20`, `simsize choose "my trial" --design n=5,k=2`, '
        '`simsize discard "my trial" --host h` or `simsize init`.'
    )
    assert completed(done, "my trial") == done
    assert once_recorded(done).count("once this question is recorded") == 2
    advice = "It is thin. Try `simsize run z`. Or `simsize revise z`."
    assert command_lines.without_advice(advice) == "It is thin."
    assert command_lines.without_advice(advice, ["run"]) == "It is thin. Or `simsize revise z`."


def test_a_name_that_looks_like_an_option_comes_last():
    assert command("run", "-x", "--more", 5) == "simsize run --more 5 -- -x"
    assert completed(completed("`simsize run --more 5`", "-x"), "-x") == "`simsize run --more 5 -- -x`"
    assert (
        command_lines.renamed("`simsize run --more 5 -- -x`", "-x", "y z") == '`simsize run "y z" --more 5`'
    )
