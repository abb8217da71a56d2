"""How long the dashboard takes over a what-if, against the command, and over its list, by the number of studies.

python -m benchmarks.dashboard
"""

import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import psutil

import simsize
from benchmarks import listing
from benchmarks.commands import measured
from simsize.store.database import Database

POWERS = (0.8, 0.82, 0.84, 0.86, 0.88)


@contextmanager
def serving(db: str) -> Iterator[tuple[str, psutil.Process]]:
    command = [sys.executable, "-m", "simsize", "dashboard", "--db", db, "--port", "0", "--no-token"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr
            yield re.findall(r"http://\S+(?=/)", server.stderr.readline())[0], psutil.Process(server.pid)
        finally:
            server.terminate()


def timed(server: psutil.Process, urls: Iterable[str]) -> tuple[float, float]:
    """The median wall time of a request, and the server's mean processor time for it."""
    opener, walls, before = build_opener(ProxyHandler({})), [], sum(server.cpu_times()[:2])
    for url in urls:
        began = time.perf_counter()
        with opener.open(url) as response:
            response.read()
        walls.append(time.perf_counter() - began)
    return statistics.median(walls), (sum(server.cpu_times()[:2]) - before) / len(walls)


def row(what: str, wall: float, processor: float) -> None:
    print(f"| {what} | {wall:.3f} | {processor:.3f} |", flush=True)


def what_ifs(db: str) -> None:
    """A threshold, a cap and the significance level, changed together."""
    edits = ("--constraint", "max_clusters=clusters <= 120", "--outcome", "reject=p < 0.05")
    command = ("revise", "cluster-trial", "--set", "power=0.84", *edits, "--dry-run", "--db", db)
    row("`revise --dry-run`", *measured("-m", "simsize", *command, repeats=3)[:2])
    with serving(db) as (base, server):
        page = f"{base}/studies/cluster-trial/what-if?revision=1&cap.clusters=120&outcome.reject=0.05"
        urls = [f"{page}&set.power={power}" for power in POWERS]
        row("The server's first what-if", *timed(server, urls[:1]))
        row("Later what-ifs", *timed(server, urls[1:]))


def lists(folder: Path) -> None:
    db = str(folder / "many.db")
    listing.build(folder, db)
    for before, size in zip((1, *listing.SIZES), listing.SIZES, strict=False):
        with closing(Database(db)) as database:
            database.write(listing.multiply, before, size)
        with serving(db) as (base, server):
            timed(server, [base])
            row(f"The list, with {size:,} studies", *timed(server, [base] * 30))
            row(f"A search, with {size:,} studies", *timed(server, [f"{base}/?q=trial-1"] * 5))


def main() -> None:
    print("| Request | Wall (s) | Processor (s) |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        db, file = str(Path(scratch, "one.db")), simsize.copy_example("cluster_trial", Path(scratch, "one"))
        with simsize.load_study(file, db) as study:
            study.run(workers=1)
        what_ifs(db)
        lists(Path(scratch))


if __name__ == "__main__":
    main()
