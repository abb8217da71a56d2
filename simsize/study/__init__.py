"""The public API. `Study` is a thin face on the modules here, each of which does one of its jobs."""

from simsize.report.answer import Result
from simsize.report.records import Record, Records
from simsize.study.api.keeping import backup_database, unpack
from simsize.study.examples import copy_example, list_examples
from simsize.study.load import compare, create_study, list_studies, load_study, upgrade_database
from simsize.study.reader import Reader
from simsize.study.study import Study

__all__ = [
    "Reader",
    "Record",
    "Records",
    "Result",
    "Study",
    "backup_database",
    "compare",
    "copy_example",
    "create_study",
    "list_examples",
    "list_studies",
    "load_study",
    "unpack",
    "upgrade_database",
]
