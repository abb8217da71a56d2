"""Until its importers have moved."""

from simsize.report.answer import Result as Result
from simsize.report.answer import entry_of as entry_of
