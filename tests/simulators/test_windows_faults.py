"""How Windows says that a process ended, or that the host is at fault."""

import os
import sys
from contextlib import suppress

import pytest

from simsize.errors import InputError
from simsize.evidence.batches import Job
from simsize.simulators import programs
from simsize.simulators.base import Crash, HostFault, MissingDependency
from tests.engine.test_environment import sandbox_of
from tests.simulators.bench import job

ENDINGS = [
    (0xC000013A, Crash, "Ctrl-C", True),
    (0x40010004, Crash, "shutdown", True),
    (0xC0000005, Crash, "access violation", False),
    (0xC0000135, MissingDependency, "DLL", None),
    (0xC0000017, HostFault, "out of memory", None),
]


@pytest.mark.parametrize(("status", "kind", "told", "lost"), ENDINGS)
def test_only_a_crash_is_held_against_the_replicate(tmp_path, status, kind, told, lost):
    ending = programs.ending_of("R", status, b"", tmp_path)
    assert type(ending) is kind and told in str(ending) and getattr(ending, "lost", None) is lost


@pytest.mark.skipif(os.name != "nt", reason="other exit statuses have eight bits")
@pytest.mark.parametrize(("status", "kind", "told", "lost"), ENDINGS)
def test_a_python_simulators_status_is_read_likewise(tmp_path, status, kind, told, lost):
    body = f"import ctypes; ctypes.windll.kernel32.ExitProcess({status})"
    with sandbox_of(tmp_path, body) as sandbox, pytest.raises(kind, match=told) as ending:
        sandbox.run(Job({}, {}, 1, 0, 1), None)
    assert getattr(ending.value, "lost", None) is lost


@pytest.mark.parametrize(("status", "kind", "told", "lost"), ENDINGS)
def test_so_is_the_status_of_a_program_that_a_python_simulator_runs(bench, status, kind, told, lost):
    text = f"import subprocess\ndef simulate(): raise subprocess.CalledProcessError({status}, 'fit')"
    simulator = bench.python(text)
    if lost is False:
        assert len(simulator.run(job()).failures) == 5
    else:
        with pytest.raises(HostFault, match=told):
            simulator.run(job())


@pytest.mark.parametrize("number", [64, 1455])
def test_a_lost_network_drive_or_a_full_paging_file_is_no_failed_trial(bench, number):
    text = f"def simulate(): error = OSError(22, 'refused'); error.winerror = {number}; raise error"
    with pytest.raises(HostFault, match="refused"):
        bench.python(text).run(job())


@pytest.mark.parametrize(
    "printed",
    [
        "ImportError: DLL load failed while importing _fit: The specified module could not be found.",
        "OSError: [WinError 1455] The paging file is too small for this operation to complete",
        "The process cannot access the file because it is being used by another process.",
    ],
)
def test_a_program_that_blames_the_host_has_not_failed(tmp_path, printed):
    assert isinstance(programs.ending_of("fit", 1, printed.encode(), tmp_path), HostFault)


def test_messages_are_read_as_utf8_or_else_in_the_code_page():
    assert programs.text_of("mon étude\r\nfin".encode("cp1252")) == "It printed:\nmon étude\nfin"
    assert programs.text_of("é: mon étude".encode()[1:]).endswith("\n: mon étude")


def test_a_scratch_file_is_known_by_a_path_with_backslashes(bench):
    with pytest.raises(Crash):
        bench.command("import os\nopen(os.path.normpath(out + '.fit'))").run(job())


def test_printing_to_a_closed_pipe_is_no_failed_trial_but_another_invalid_argument_is(bench, monkeypatch):
    text = "import sys\ndef simulate(n):\n    n and print('fitted', file=sys.stderr)\n    raise OSError(22, 'odd')"
    simulator = bench.python(text)
    assert len(simulator.run(job(design={"n": 0})).failures) == 5
    reading, writing = os.pipe()
    os.close(reading)
    with suppress(OSError), os.fdopen(writing, "w", buffering=1) as log, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", log)
        with pytest.raises(HostFault, match="prints cannot be written"):
            simulator.run(job())


@pytest.mark.skipif(os.name != "nt", reason="only Windows completes a program's name")
@pytest.mark.parametrize("name", ["fit", "./fit"])
def test_a_program_named_without_its_ending_is_found_and_its_edits_are_noticed(bench, name):
    bench.write("fit.py", "import sys; open(sys.argv[2], 'w').write('replicate,p\\n0,1')")
    script = bench.write("fit.bat", f'@"{sys.executable}" -S fit.py %*')
    simulator = bench.load({"command": [name, "{input}", "{output}"]})
    batch = simulator.run(job(count=1))
    assert batch.values["p"].tolist() == [1] and batch.usage.files["fit.bat"].sha256
    script.write_text("@exit 0")
    with pytest.raises(InputError, match=r"fit\.bat changed"):
        simulator.run(job(count=1))
