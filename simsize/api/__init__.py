"""The public API: thin faces on the layers below."""

from simsize.api.loading import (
    backup_database,
    compare,
    copy_example,
    create_study,
    list_examples,
    list_studies,
    load_study,
    unpack,
    upgrade_database,
)
from simsize.api.reader import Reader
from simsize.api.study import Study
from simsize.views.answer import Result
from simsize.views.nested import Record, Records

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
