"""The command line in this host's own shell and console: cmd.exe on Windows, and sh elsewhere."""

import json
import os
import subprocess
import sys

import pytest

from simsize.command_lines import command
from tests import small_study

WINDOWS = os.name == "nt"
SLOW_PROGRAM = """\
import os, time
try:
    os.mkdir("begun")
    time.sleep(60)
    os.mkdir("ended")
except KeyboardInterrupt:
    os.mkdir("interrupted")
"""
# simsize, with a thread that sends Ctrl-C to its whole console, or process group, once the program has begun.
WITH_CTRL_C = """\
import ctypes, os, signal, threading, time
from simsize.cli import main

def press():
    while not os.path.exists("begun"):
        time.sleep(0.05)
    os.kill(0, getattr(signal, "CTRL_C_EVENT", signal.SIGINT))

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
if os.name == "nt":
    ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
threading.Thread(target=press, daemon=True).start()
main()
"""


def paste(line, folder):
    line = line.replace("simsize", f'"{sys.executable}" -m simsize', 1)
    done = subprocess.run(line, shell=True, cwd=folder, capture_output=True, encoding="utf-8", check=False)
    assert done.returncode == 0, done.stderr
    return done


def test_the_command_that_init_prints_can_be_pasted(tmp_path):
    told = paste(command("init", "t_test", "R&D (étude ≥ 2)"), tmp_path).stderr
    line = f"{told.partition('Next: ')[2].strip()} --budget 20 --workers 1 --format json"
    assert json.loads(paste(line, tmp_path).stdout)["spent"] == 20


def test_a_pasted_note_and_constraint_arrive_as_written(finished, cli, tmp_path):
    note, before = '~200 "evaluable", $PATH & 100%%', set(tmp_path.glob("[!s]*"))
    paste(command("revise", "z", "--constraint", "second=alternative.reject >= 0.85"), tmp_path)
    paste(command("note", "z", note), tmp_path)
    assert json.dumps(note) in cli("history", "z", "--format", "json").out
    assert "second" in cli("results", "z", "--format", "json").out
    assert set(tmp_path.glob("[!s]*")) == before


@pytest.mark.skipif(not WINDOWS, reason="other shells expand it themselves")
def test_a_path_may_start_at_the_home_folder(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("USERPROFILE", str(tmp_path / "home"))
    cli("init", "t_test", "~/mine")
    assert (tmp_path / "home/mine/study.toml").is_file()


def test_ctrl_c_in_the_first_trial_stops_simsize_at_once_and_does_not_reach_the_program(tmp_path):
    program = json.dumps([sys.executable, "-S", "trial.py", "{input}", "{output}"])
    study = small_study.STUDY.replace('"trial.py:simulate"', f"{{ command = {program} }}")
    small_study.write(tmp_path, SLOW_PROGRAM, study)
    apart = {"creationflags": subprocess.CREATE_NO_WINDOW} if WINDOWS else {"start_new_session": True}
    arguments = [sys.executable, "-c", WITH_CTRL_C, "run", "study.toml", "--workers", "1"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=False, **apart)
    assert done.returncode == 130 and "Interrupted" in done.stderr, done.stderr
    assert not (tmp_path / "ended").exists() and not (tmp_path / "interrupted").exists()
