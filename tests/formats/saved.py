"""The saved databases: one for each format, written by the release that used it."""

import json
import lzma
from pathlib import Path

from simsize.store.formats import FORMATS
from tests import small_study
from tests.formats import private_studies
from tests.release import studies

HERE = Path(__file__).parent
RELEASED = FORMATS[:-1]
# The simulator of the study `z`, which has been imported to, revised and checked.
SIMULATOR = small_study.SIMULATOR.replace(
    "    return", '    if z > 7:\n        raise ValueError("did not converge")\n    return'
)


def write_files(folder):
    """Every saved study's file and simulator."""
    studies.write(folder)
    private_studies.write(folder)
    small_study.write(folder / "z", SIMULATOR)


def restore(number, folder):
    """Write the database of a format, and return its path."""
    (folder / "simsize.db").write_bytes(lzma.decompress((HERE / f"{number}.db.xz").read_bytes()))
    return folder / "simsize.db"


def record(number):
    """What the release reported of its studies."""
    return json.loads(lzma.decompress((HERE / f"{number}.json.xz").read_bytes()))


def reported(study):
    """What must come out the same for `z` in every later version."""
    results = [study.results(revision) for revision in (1, 2)]
    return {
        "results": [[r.status, r.replicates, r.failed, r.imported, r.designs] for r in results],
        "history": [[r["revision"], r["author"], r["note"], r["created"]] for r in study.history()],
        "evaluations": {kind: study.evaluations(kind=kind) for kind in ("search", "imported", "verify")},
        "predicted": study.predict({"n": 150}),
    }
