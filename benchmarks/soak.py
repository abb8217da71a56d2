"""Kill a study's processes at random, hundreds of times, and compare what it stores with a calm run's.

python -m benchmarks.soak [--kills N] [--seed S]

Three commands are kept going through each stage: `run`, `choose`, and the table of `sweep --vary`. A kill is
SIGKILL, to one command, one simulator, the planner or everything, the PostgreSQL server included. The simulator's
pace is set from outside, so that the kills spread over all rounds. Last, a crowd of runs is started at once.
"""

import argparse
import contextlib
import os
import random
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import psutil

import simsize
from benchmarks.parallel import write_study
from simsize.store.database import Database
from tests.support import processes

BUDGET = 6000
COMMANDS, CROWD = 3, 32
EFFECTS = [0.3, 0.35, 0.4]
STAGES = {  # the arguments of each command, and its share of the kills
    "run": (("--budget", BUDGET), 0.5),
    "choose": (("--design", "n=290,k=55", "--or-safer"), 0.25),
    "sweep": (("--vary", f"effect={','.join(map(str, EFFECTS))}", "--replicates", BUDGET // 2), 0.25),
}
# Unless `calm` exists, a replicate waits until the soak allows one more.
WORK = """\
with open("calls", "ab", buffering=0) as calls:
        calls.write(b".")
        while not os.path.exists("calm") and calls.tell() > os.path.getsize("allowed"):
            time.sleep(0.02)"""


class Soak:
    def __init__(self, folder: Path, db: str, server: Any, seed: int) -> None:
        self.folder, self.db, self.server, self.random = folder, db, server, random.Random(seed)
        self.database = Database(db)
        self.file = write_study(folder, "import os\n    " + WORK)
        for name in ("calls", "allowed"):
            (folder / name).touch()
        self.commands: list[processes.Command] = []
        self.kills: Counter[str] = Counter()
        self.stage = "run"

    def start(self) -> processes.Command:
        arguments = (self.stage, self.file, *STAGES[self.stage][0], "--db", self.db, "--workers", 1)
        return processes.Command(self.folder, *arguments)

    def finish(self) -> int:
        """Let the stage end in peace. Returns the replicates that are then stored."""
        (self.folder / "calm").touch()
        for command in self.commands or [self.start()]:
            assert command.wait(600) == 0, command.err
        self.commands.clear()
        (self.folder / "calm").unlink()
        return self.stored

    def record(self) -> tuple[Any, ...]:
        """The answer with its choice, the evaluations, the table, every round's designs and every raw value."""
        (self.folder / "calm").touch()  # the table is stored, but asking for it replays some replicates
        with simsize.load_study("timed", self.db) as study:
            answer, table = (
                study.results().to_dict(),
                study.sweep(vary={"effect": EFFECTS}, replicates=BUDGET // 2),
            )
            assert answer["chosen"] and not table.simulated
            seen = answer | {"chosen": answer["chosen"] | {"created": None}}, study.evaluations(), list(table)
        designs = "SELECT candidate_set, position, CAST(design AS text), CAST(constraints AS text)"
        return (
            *seen,
            sorted(processes.rows(self.db, f"{designs} FROM simsize_candidate")),
            processes.replicates(self.db),
        )

    def ask(self, query: str) -> Any:
        """One value; None before the tables exist."""
        with contextlib.suppress(simsize.SimsizeError):
            return self.database.read(lambda connection: connection.exec_driver_sql(query).scalar())

    @property
    def calls(self) -> int:
        return (self.folder / "calls").stat().st_size

    @property
    def stored(self) -> int:
        return int(self.ask("SELECT sum(count) FROM simsize_evaluation") or 0)

    def harass(self, wanted: int, end: int) -> None:
        """Make so many kills, spread over the way to `end` stored replicates."""
        start, earlier = self.stored, self.kills.total()
        while (done := self.kills.total() - earlier) < wanted:
            self.top_up()
            due = start + int(0.9 * (end - start) * (done + 1) / wanted)
            calls, behind = self.calls, max(3, due - self.stored)
            os.truncate(self.folder / "allowed", calls + behind)
            if self.random.random() < 0.2:  # whatever they are doing, starting up included
                time.sleep(self.random.expovariate(2))
            elif planner := self.wait_for(calls + self.random.randint(1, behind), self.random.random() < 0.4):
                self.kill("the planner", [planner])
                continue
            self.top_up()
            self.kill_at_random()
        self.top_up()

    def wait_for(self, calls: int, or_planner: bool) -> processes.Command | None:
        """Until so many replicates have begun; or until a command plans, which is returned."""
        planning = "SELECT w.pid FROM simsize_worker w JOIN simsize_study s ON s.planner = w.id"
        deadline = time.monotonic() + 10  # the round may be waiting for a replicate that is held back
        while self.calls < calls and time.monotonic() < deadline:
            pid = or_planner and self.ask(planning)
            if planner := next((command for command in self.commands if command.pid == pid), None):
                return planner
            time.sleep(0.02)
        return None

    def top_up(self) -> None:
        for command in self.commands:
            assert command.wait(0) is None, f"{self.stage} ended with {command.wait(0)}: {command.err}"
        self.commands += [self.start() for _ in range(COMMANDS - len(self.commands))]

    def kill(self, what: str, commands: list[processes.Command]) -> None:
        for command in list(commands):
            os.kill(command.pid, signal.SIGKILL)
            command.wait()
            self.commands.remove(command)
        self.kills[what] += 1

    def kill_at_random(self) -> None:
        command, chance = self.random.choice(self.commands), self.random.random()
        simulators = psutil.Process(command.pid).children(recursive=True)  # and the server that forks them
        # A simulator that is killed while it is first tried counts as broken, so those are left alone.
        if (
            chance < 0.25
            and simulators
            and self.ask(f"SELECT 1 FROM simsize_worker WHERE pid = {command.pid}")
        ):
            with contextlib.suppress(psutil.NoSuchProcess):
                self.random.choice(simulators).kill()
            self.kills["a simulator"] += 1
        elif chance < 0.93:
            self.kill("a command", [command])
        else:
            for command in self.commands:
                command.kill()
            self.commands.clear()
            if self.server:
                self.kill_server()
            self.kills["everything"] += 1

    def kill_server(self) -> None:
        master = psutil.Process(self.server.get_pid())
        master.suspend()  # so that it starts nothing more
        family = [*master.children(), master]
        for process in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        psutil.wait_procs(family, 30)
        self.server.ensure_postgres_running()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200, help="on each database")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as root, processes.own_server() as server:

        def soak(name: str, db: str | None = None) -> Soak:
            (folder := Path(root, name)).mkdir()
            return Soak(folder, db or str(folder / "soak.db"), db and server, given.seed)

        calm, ends = soak("calm"), {}
        for stage in STAGES:
            calm.stage = stage
            ends[stage] = calm.finish()
        print("Replicates after each stage:", ends)
        print("| Database | Kills | Of which | Tasks lost | Rounds | Identical to the calm run |")
        for kind, db in (("SQLite", None), ("PostgreSQL", processes.new_database(server))):
            one = soak(kind, db)
            try:
                for stage, (_, share) in STAGES.items():
                    one.stage = stage
                    one.harass(round(share * given.kills), ends[stage])
                    one.finish()
            finally:
                for command in one.commands:
                    command.kill()
                one.database.close()
            same = one.record() == calm.record()
            which = ", ".join(f"{what} {count}" for what, count in one.kills.most_common())
            lost, rounds = (
                one.ask("SELECT sum(lost) FROM simsize_task"),
                one.ask("SELECT round FROM simsize_study"),
            )
            print(f"| {kind} | {one.kills.total()} | {which} | {lost} | {rounds} | {same} |", flush=True)
            assert same
        for kind, db in (("SQLite", None), ("PostgreSQL", processes.new_database(server))):
            crowd = soak(f"{kind} crowd", db)
            crowd.commands = [crowd.start() for _ in range(CROWD)]
            for stage in STAGES:
                crowd.stage = stage
                crowd.finish()
            assert crowd.record() == calm.record()
            print(f"{CROWD} runs that start together on an empty {kind} database give the calm run's record.")


if __name__ == "__main__":
    main()
